package config

import (
	"slices"
	"strings"
	"testing"

	"packd/internal/base/ident"
)

func mistakesIn(t *testing.T, line string) string {
	cfg, err := Parse("packd.toml", []byte("[[rule]]\n"+line))
	if err != nil {
		t.Fatal(err)
	}
	rule, existing := cfg.Rules[0], []ident.Repo{"Team/app", "team/a,b", "solo"}
	return strings.Join(slices.Concat(rule.Refs.Mistakes(), rule.Repos.Mistakes(existing), rule.DenyPaths.Mistakes()), "\n")
}

func TestMistakenPatternsComeWithAMend(t *testing.T) {
	for line, want := range map[string]string{
		`refs = "refs/heads/{master, main}"`:           `mean "refs/heads/{master,main}"?`,
		`refs = "!refs/heads/(master|main)"`:           `mean "!refs/heads/{master,main}"?`,
		`refs = "refs/heads/a|refs/heads/b"`:           `mean ["refs/heads/a", "refs/heads/b"]?`,
		`refs = "refs/heads/a,refs/heads/b"`:           `mean ["refs/heads/a", "refs/heads/b"]?`,
		`refs = "refs/heads/a refs/heads/b"`:           `mean ["refs/heads/a", "refs/heads/b"]?`,
		`refs = "refs/heads/release-.*"`:               `mean "refs/heads/release-*"?`,
		`refs = 'refs/tags/v\d+$'`:                     `mean "refs/tags/v[0-9]*"?`,
		`refs = "refs/head/*"`:                         `mean "refs/heads/*"?`,
		`refs = "refs/tags"`:                           `mean "refs/tags/*"?`,
		`refs = "refs/main"`:                           `mean "refs/heads/main"?`,
		`refs = "{main,refs/heads/b}"`:                 `mean "refs/heads/main"?`,
		`refs = "refs/heads//main"`:                    "what no ref can be called",
		`refs = ["refs/heads/main", "!refs/heads/*"]`:  `"refs/heads/main" has no effect`,
		`refs = ["!refs/heads/wip/*", "refs/heads/*"]`: `"!refs/heads/wip/*" has no effect`,
		`refs = "!*"`:                                  "leave no ref",
		`refs = ["!refs/tags/*", "!refs/*"]`:           "leave no ref",
		`repos = "team/lib, team/app"`:                 `mean ["team/lib", "team/app"]?`,
		`repos = "team"`:                               `mean "team/*"?`,
		`repos = "app"`:                                `mean "Team/app"?`,
		`repos = "team/ap"`:                            `mean "Team/app"?`,
		`repos = "taem/*"`:                             `mean "Team/*"?`,
		`repos = ["solo", "elsewhere"]`:                `"elsewhere" matches no repository`,
		`repos = "https://git.example.org/team/app"`:   "can match no repository",
		`deny_paths = "*.pem, *.key"`:                  `mean ["*.pem", "*.key"]?`,
		`deny_paths = "*.{pem, key}"`:                  `mean "*.{pem,key}"?`,
		`deny_paths = '.*\.(pem|key)$'`:                `mean "*.{pem,key}"?`,
		`deny_paths = 'config\secrets'`:                `mean "config/secrets"?`,
		`deny_paths = "../keys"`:                       "can match no file",
	} {
		if got := mistakesIn(t, line); !strings.Contains(got, want) || strings.Contains(got, "\n") {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}

func TestSoundPatternsDrawNoWarning(t *testing.T) {
	for _, line := range []string{
		`refs = ["*", "**/main", "refs/*", "refs/", "refs/*/x", "refs/heads/", "refs/tags/v1.*", "refs/tags/v[0-9].?", "refs/notes/*"]`,
		`refs = ["refs/{heads,tags}/{a,b{c,d}}", "{refs/heads/a,refs/tags/b}", 'refs/heads/a\,b', "refs/heads/c++", "refs/meta/config"]`,
		`refs = ["refs/heads/*", "!refs/heads/x*", "refs/heads/xy", "!refs/replace/*"]`,
		`refs = ["refs/heads/*", "!refs/heads/*/*", "refs/tags/v[0-9]*", "!refs/tags/v0*", "refs/tags/r*", "!refs/tags/r?"]`,
		`repos = ["*", "team/", "/solo.git", "team/a,b", "{team,other}/*", "!team/app"]`,
		`deny_paths = ["*.pem", ".*", "/.*", "/build/", "./ci/*", "My Documents/", "*.{a,b}", "~$*", "!testdata/"]`,
	} {
		if got := mistakesIn(t, line); got != "" {
			t.Errorf("%s: %s", line, got)
		}
	}
}
