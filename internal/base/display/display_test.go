package display

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestSafe(t *testing.T) {
	const text = "é\x1b[2J\r\n\u202e\x9b\u009b\t"
	if got, want := Safe(text), `é\x1b[2J\r\n\u202e\x9b\u009b\t`; got != want {
		t.Errorf("Safe gave %s, want %s", got, want)
	}
	if got, want := SafeLines(text), `é\x1b[2J\r`+"\n"+`\u202e\x9b\u009b`+"\t"; got != want {
		t.Errorf("SafeLines gave %q, want %q", got, want)
	}
}

func TestShortenCutsBetweenCharacters(t *testing.T) {
	for size, want := range map[int]string{1: "a...", 2: "a...", 3: "aé...", 4: "aéb"} {
		if got := Shorten("aéb", size); got != want {
			t.Errorf("at %d bytes: %q, want %q", size, got, want)
		}
	}
}

func FuzzSafe(f *testing.F) {
	f.Add("\ufeffa\r\n\x1b\xff")
	f.Fuzz(func(t *testing.T, saved string) {
		if safe := Safe(saved); !utf8.ValidString(safe) || strings.ContainsFunc(safe, isControl) {
			t.Fatalf("escaped to %q", safe)
		}
	})
}
