package config

import (
	"fmt"
	"strings"
	"testing"

	"packd/internal/base/ident"
	"packd/internal/git/refs"
)

func TestFaultsInTheGatesTables(t *testing.T) {
	const hook = "[[webhook]]\nurl = 'http://127.0.0.1/hush'\nsecret = 'whsec_aHVzaA=='\n"
	for text, want := range map[string]string{
		"[[rule]]\n[[rule]]\ndeny_forcepush = true":           `packd.toml:3: unknown key "rule.deny_forcepush"; did you mean "deny_force_push"?`,
		"deny_delete = true":                                  "it belongs under [[rule]]",
		"[[rule]]\nrefs = [\n'refs/tags/*',\n'main']":         `packd.toml:4: rule.refs: "main" is not a full ref name; did you mean "refs/heads/main"?`,
		"[[rule]]\nrefs = ['tags/v*']":                        `did you mean "refs/tags/v*"?`,
		"[[rule]]\ntrusted_refs = ['!refs/heads/wip']":        "would trust every other ref",
		"[[rule]]\nrefs = []":                                 "packd.toml:2: rule.refs: is empty",
		"[[rule]]\ndeny_paths = ['a[']":                       "is not a pattern",
		"[[rule]]\ncommit_message = '(?!WIP)'":                "no look-ahead",
		"[[rule]]\nmax_blob_size = 0":                         "packd.toml:2: rule.max_blob_size: must be above zero",
		"[[rule]]\npush_users = ['alice, bob']":               "is not a user name",
		"[[rule]]\nallow_secrets_in = ['t']":                  "deny_secrets = true in the same",
		"[policy]\nurl = 'http://127.0.0.1'":                  "packd.toml:1: policy: secret is missing",
		"[policy]\nurl = 'hush:80'":                           "packd.toml:2: policy.url: is not an http",
		"[policy]\nurl = 'http://127.0.0.1'\nsecret = 'hush'": `packd.toml:3: policy.secret: must be "whsec_"`,
		hook + hook:                            "two have the same url",
		"[push]\nnew_branch_message = '{ref}'": "use {repo}, {branch} or {user}",
	} {
		_, err := Parse("packd.toml", []byte(text))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func TestPatterns(t *testing.T) {
	for _, test := range []struct{ key, patterns, in, out string }{
		{"refs", `"refs/heads/main"`, "refs/heads/main", "refs/heads/main2 refs/heads/Main refs/heads/main/x"},
		{"refs", `"refs/heads/*"`, "refs/heads/a refs/heads/a/b/c", "refs/tags/a refs/heads2/a"},
		{"refs", `"*"`, "refs/heads/a/b", ""},
		{"refs", `"refs/tags/v*", "refs/{heads,notes}/x"`, "refs/tags/v1 refs/notes/x", "refs/tags/v1/x"},
		{"refs", `"!refs/heads/wip/", "refs/heads/wip/x"`, "refs/tags/a refs/heads/wip/x", "refs/heads/wip/y"},
		{"repos", `"team/*", "/solo.git/"`, "team/a Team/a/b solo", "team teams/a solo/x"},
		{"deny_paths", `"**/*.pem"`, "a.pem .pem a/b/C.PEM a.pem/key a\nb/\xff.pem a.pem.d/b.pem", "a.pem.txt pem"},
		{"deny_paths", `"*.pem", "!testdata/"`, "a/b.pem", "testdata/a.pem x/testdata/y/a.pem"},
		{"deny_paths", `"/build", "secret/"`, "build build/a x/secret/a/b", "a/build secret"},
		{"deny_paths", `"./ci/*", "a/**/b/*.key"`, "ci/a ci/a/b a/b/x.key a/b/b/c/b/x.key", "x/ci/a a/b/c/x.key"},
		{"deny_paths", `"!/docs"`, "a b/docs/c", "docs/a"},
	} {
		cfg, err := Parse("packd.toml", fmt.Appendf(nil, "[[rule]]\n%s = [%s]", test.key, test.patterns))
		if err != nil {
			t.Fatal(err)
		}
		rule := cfg.Rules[0]
		for names, want := range map[string]bool{test.in: true, test.out: false} {
			for name := range strings.FieldsFuncSeq(names, func(r rune) bool { return r == ' ' }) {
				_, got := rule.DenyPaths.Find(name)
				switch test.key {
				case "refs":
					got = rule.Refs.Match(refs.Name(name)) && strings.HasPrefix(name, rule.Refs.Prefix())
				case "repos":
					got = rule.Repos.Match(ident.Repo(name))
				}
				if got != want {
					t.Errorf("[%s] holds %q: %v", test.patterns, name, got)
				}
			}
		}
	}
}
