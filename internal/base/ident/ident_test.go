package ident

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestSpellingsOfOnePath(t *testing.T) {
	for _, spelling := range []string{"team/app", "/team/app", "team/app.git", "/team/app.git/", "//team/app//"} {
		if got, err := ParseRepo(spelling); err != nil || got != "team/app" {
			t.Errorf("%q gave %q, %v", spelling, got, err)
		}
	}
}

func TestBadPaths(t *testing.T) {
	for _, path := range []string{
		"", "/", ".git", "..", "a/../b", "a/./b", "a//b", `a\b`, "a\x00", "a\nb", "a\xff", "a\u202eb", "-/raw", "~root/a",
		"a.git/objects", "a.GIT/b", "a.git.git", "a /b", strings.Repeat("a", 241), strings.Repeat("a/", 16) + "a",
	} {
		if got, err := ParseRepo(path); err == nil {
			t.Errorf("%q gave %q", path, got)
		}
	}
}

func TestBadUsers(t *testing.T) {
	for _, name := range []string{"", "a/b", "a:b", "-a", ".a", "a b", "a\n", "a.git", "NPUB1a", strings.Repeat("a", 65)} {
		if _, err := ParseUser(name); err == nil {
			t.Errorf("%q was accepted", name)
		}
	}
}

func FuzzParseRepo(f *testing.F) {
	f.Add("/team/app.git/")
	f.Add("a/../.b")
	f.Fuzz(func(t *testing.T, spelling string) {
		path, err := ParseRepo(spelling)
		if err != nil {
			return
		}
		if dir := string(path) + ".git"; !filepath.IsLocal(dir) || filepath.Clean(dir) != dir || strings.Contains(dir, ".git/") {
			t.Fatalf("%q gave the directory %q", spelling, dir)
		}
		if again, err := ParseRepo(string(path)); again != path {
			t.Fatalf("%q became %q, %v", path, again, err)
		}
	})
}
