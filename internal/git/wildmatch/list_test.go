package wildmatch

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func joined(parts ...string) *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom(parts), 1, 6), func(p []string) string { return strings.Join(p, "") })
}

// FoldCase turns off every shortcut, and changes nothing for text without letters.
func TestListFindsWhatPlainMatchingDoes(t *testing.T) {
	patterns := rapid.SliceOfN(joined("1", "2", "/", "*", "**", "?", "[12]", "[", "]", `\`), 1, 40)
	rapid.Check(t, func(t *rapid.T) {
		var list List
		lines := patterns.Draw(t, "lines")
		for _, line := range lines {
			list.Add(line)
		}
		for _, path := range rapid.SliceOfN(joined("1", "2", "1/1", "2/1", "]"), 20, 20).Draw(t, "paths") {
			var want []int
			for number, line := range lines {
				line = strings.TrimSuffix(line, "/")
				subject := path
				if !strings.Contains(line, "/") {
					subject = path[strings.LastIndexByte(path, '/')+1:]
				}
				if Match(strings.TrimPrefix(line, "/"), subject, Pathname|FoldCase) {
					want = append(want, number)
				}
			}
			if got := list.Matches(nil, path, true); !slices.Equal(got, want) {
				t.Fatalf("%q matches %v, want %v", path, got, want)
			}
		}
	})
}
