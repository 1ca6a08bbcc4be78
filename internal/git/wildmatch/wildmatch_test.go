package wildmatch

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct {
		pattern, text string
		path, plain   bool
	}{
		{"", "", true, true},
		{"main.go", "main.go", true, true},
		{"*.go", "cmd/main.go", false, true},
		{"cmd?main", "cmd/main", false, true},
		{"cmd[/]main", "cmd/main", false, true},
		{"**/main.go", "main.go", true, false},
		{"**/main.go", "a/b/main.go", true, true},
		{"**/main.go", "domain.go", false, false},
		{"src/**", "src/a/b", true, true},
		{"src/**", "src", false, false},
		{"src/**/x", "src/x", true, false},
		{"src**x", "src/x", false, true},
		{"v[0-9].[!a-z]", "v1.2", true, true},
		{"v[^0-9]", "v1", false, false},
		{"[]x]", "]", true, true},
		{"[a-]", "-", true, true},
		{"[[:digit:][:upper:]]*", "Q1", true, true},
		{"[[:nonsense:]]", "n", false, false},
		{"[[:x]", ":", true, true},
		{"[abc", "a", false, false},
		{`\*`, "*", true, true},
		{`\*`, "x", false, false},
		{`end\`, `end\`, false, false},
		{"{a,b}", "a", false, false},
		{strings.Repeat("*a", 200) + "*b*", strings.Repeat("a", 2000), false, false},
	} {
		if got := Match(c.pattern, c.text, Pathname); got != c.path {
			t.Errorf("%.40q on the path %.40q: %v", c.pattern, c.text, got)
		}
		if got := Match(c.pattern, c.text, 0); got != c.plain {
			t.Errorf("%.40q on the text %.40q: %v", c.pattern, c.text, got)
		}
	}
	if !Match("READ[l-n]e*", "readME.md", FoldCase) || Match("README", "readme", 0) {
		t.Error("case is folded wrongly")
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("**/[a-c[:digit:]]*.?o", "x/y/b12.go")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		if Match(pattern, text, Pathname) && !strings.HasPrefix(text, LiteralPrefix(pattern)) {
			t.Errorf("%q matches %q, which lacks its literal prefix", pattern, text)
		}
	})
}
