package refs

import (
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
)

var someID = strings.Repeat("ab", 20)

func FuzzPackedRefs(f *testing.F) {
	seed := []byte(packedHeader + " peeled fully-peeled sorted \n" + someID + " refs/tags/a\n^" + someID + "\n")
	if _, err := parsePacked(object.SHA1, seed); err != nil {
		f.Fatal(err)
	}
	f.Add(seed)
	f.Add([]byte(someID + " refs/b\n" + someID + " refs/a\n" + someID + " refs/a\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		first, err := parsePacked(object.SHA1, content)
		if err != nil {
			return
		}
		second, err := parsePacked(object.SHA1, encodePacked(first))
		if err != nil || first.data != second.data {
			t.Fatalf("rewriting changed the refs: %v", err)
		}
	})
}

func FuzzLooseRef(f *testing.F) {
	for _, seed := range []string{someID + "\n", "ref: refs/heads/main\r\n"} {
		if parseLoose(object.SHA1, Head, []byte(seed)).kind == broken {
			f.Fatalf("the seed %q is broken", seed)
		}
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, content []byte) {
		if e := parseLoose(object.SHA1, Head, content); e.kind != broken && parseLoose(object.SHA1, Head, encodeLoose(e)) != e {
			t.Fatalf("%+v does not survive writing", e)
		}
	})
}

func FuzzIntent(f *testing.F) {
	seed := []byte("packd intent 1\n- " + someID + " refs/heads/a\nref:refs/a - refs/b\n")
	if changes, err := parseIntent(object.SHA1, slices.Concat(seed, []byte(intentTrailer(seed)))); len(changes) != 2 {
		f.Fatalf("the seed gives %v, %v", changes, err)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, body []byte) {
		changes, _ := parseIntent(object.SHA1, slices.Concat(body, []byte(intentTrailer(body))))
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
