package textfile

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestEverySavedFormDecodesAlike(t *testing.T) {
	for name, saved := range map[string]string{
		"plain":            "a\né\n",
		"mark and CRLF":    "\ufeffa\r\né\r\n",
		"CR":               "a\ré\r",
		"UTF-16LE":         "\xff\xfea\x00\r\x00\n\x00\xe9\x00\n\x00",
		"UTF-16BE":         "\xfe\xff\x00a\x00\n\x00\xe9\x00\n",
		"UTF-16LE no mark": "a\x00\n\x00\xe9\x00\n\x00",
	} {
		if got, err := Decode([]byte(saved)); err != nil || string(got) != "a\né\n" {
			t.Errorf("%s gave %q, %v", name, got, err)
		}
	}
}

func TestCodePagesAreRefusedByLine(t *testing.T) {
	if _, err := Decode([]byte("a\ncaf\xe9\n")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Fatal(err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("\xff\xfea\x00\x00\xd8")
	f.Add("\ufeffa\r\n\x1b")
	f.Fuzz(func(t *testing.T, saved string) {
		if text, err := Decode([]byte(saved)); err == nil && (!utf8.Valid(text) || strings.ContainsAny(string(text), "\r\x00")) {
			t.Fatalf("decoded to %q", text)
		}
	})
}
