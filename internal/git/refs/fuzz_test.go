package refs

import (
	"strings"
	"testing"

	"packd/internal/git/object"
)

var someID = strings.Repeat("ab", 20)

func FuzzPackedRefs(f *testing.F) {
	f.Add([]byte(packedHeader + " peeled fully-peeled sorted \n" + someID + " refs/tags/a\n^" + someID + "\n"))
	f.Add([]byte(someID + " refs/b\n" + someID + " refs/a\n" + someID + " refs/a\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		first, err := parsePacked(object.SHA1, content)
		if err != nil {
			return
		}
		second, err := parsePacked(object.SHA1, encodePacked(layers{first}, nil))
		if err != nil || first.data != second.data {
			t.Fatalf("rewriting changed the refs: %v", err)
		}
	})
}

func FuzzLooseRef(f *testing.F) {
	f.Add([]byte(someID + "\n"))
	f.Add([]byte("ref: refs/heads/main\r\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		if e := parseLoose(object.SHA1, Head, content); e.kind != broken && parseLoose(object.SHA1, Head, encodeLoose(e)) != e {
			t.Fatalf("%+v does not survive writing", e)
		}
	})
}

func FuzzIntent(f *testing.F) {
	f.Add([]byte("packd intent 1\n- " + someID + " refs/heads/a\nref:refs/a - refs/b\n"))
	f.Fuzz(func(t *testing.T, body []byte) {
		changes, _ := parseIntent(object.SHA1, append(body[:len(body):len(body)], intentTrailer(body)...))
		record := encodeIntent(changes)
		if again, err := parseIntent(object.SHA1, record); err != nil || len(again) != len(changes) {
			t.Fatalf("%q does not survive writing: %v", record, err)
		}
		if torn, err := parseIntent(object.SHA1, record[:len(record)-1]); torn != nil || err != nil {
			t.Fatalf("a torn record gave %v, %v", torn, err)
		}
	})
}

func TestNewerIntentRecordIsRefusedByName(t *testing.T) {
	body := []byte("packd intent 2\n")
	if _, err := parseIntent(object.SHA1, append(body, intentTrailer(body)...)); err == nil || !strings.Contains(err.Error(), `"packd intent 2"`) {
		t.Errorf("got %v", err)
	}
}
