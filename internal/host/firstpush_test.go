package host

import (
	"bufio"
	"strings"
	"testing"

	"packd/internal/git/object"
)

func TestPeekFormatLeavesTheRequestUnread(t *testing.T) {
	narrow, wide := strings.Repeat("1", 40), strings.Repeat("1", 64)
	for request, want := range map[string]object.Format{
		"0035shallow " + narrow + "\n":            object.SHA1,
		"004dshallow " + wide + "\n":              object.SHA256,
		"0023push-cert\x00 object-format=sha256":  object.SHA256,
		"0023push-cert\x00 object-format=sha1\n.": object.SHA1,
		"001frefs/object-format=sha256\x00x":      object.SHA1,
	} {
		in := bufio.NewReader(strings.NewReader(request))
		if got, err := peekFormat(in); err != nil || got != want || in.Buffered() != len(request) {
			t.Errorf("%q gave %v, %v", request, got, err)
		}
	}
}

func FuzzPeekFormat(f *testing.F) {
	f.Add("0023push-cert\x00 object-format=sha256")
	f.Add("0000")
	f.Fuzz(func(t *testing.T, request string) {
		if _, err := peekFormat(bufio.NewReader(strings.NewReader(request))); err == nil && len(request) <= 4 {
			t.Fatal("found a command in a bare header")
		}
	})
}
