package jsoncount

import "testing"

func TestValuesIgnoresTheContentOfStrings(t *testing.T) {
	for text, want := range map[string]int{`1`: 0, `[1,2,3]`: 3, `{"a":[1,2],"b":"x,[{\",,"}`: 4, `["\\",[[]]]`: 4} {
		if got := Values([]byte(text)); got != want {
			t.Errorf("%s: %d, want %d", text, got, want)
		}
	}
}
