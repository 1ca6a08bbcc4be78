package gitconfig_test

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"packd/internal/git/gitconfig"
	"packd/internal/testkit/gittest"
)

var samples = []string{
	"[Core]\n\tBare\n\tName = a b  \t c   ; comment\n",
	"\xef\xbb\xbf[a]\r\nb = c\r\nd\r\ne =\r\n",
	`[a "Sub \"x\" \\ \y.z"] k = " kept " # gone`,
	"[a.B]k=v\n[a] k = \"\" x\\\n  y \\t\\n\\b\\\\\\\"",
	"[a]k = \"; not # a comment\"\n[b]\n[c]k-2=\\",
	"k = before any section\n",
	"[a]\nk = cut\x00here\n[b \"c.url\x00\"]\nd = e\n",
	"[a]\nk = \"open\n", "[a]\nk = \\q\n", "[a\nk=v", "[a \"b\" ]k=v", "[]k=v", "[a]2k=v", "[a]k_=v", "[a]k # c", "[a b]k=v",
}

func listing(c *gitconfig.Config) string {
	var text strings.Builder
	for _, e := range c.Entries() {
		text.WriteString(e.Key)
		if !e.NoValue {
			text.WriteString("\n" + e.Value)
		}
		text.WriteByte(0)
	}
	return text.String()
}

func write(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
}

func TestParseAgreesWithGit(t *testing.T) {
	t.Parallel()
	git := gittest.At(t, t.TempDir())
	for _, sample := range samples {
		write(t, filepath.Join(git.Dir, "sample"), sample)
		want, gitErr := git.Try("config", "-f", "sample", "--list", "-z")
		config, err := gitconfig.Parse([]byte(sample))
		// Git before 2.45 turns a tab inside a value into a space.
		if got := listing(config); (err == nil) != (gitErr == nil) || err == nil && got != want && strings.Replace(got, " \t ", "   ", 1) != want {
			t.Errorf("%q: we read %q, %v; Git reads %q", sample, got, err, want)
		}
	}
}

func TestErrorNamesTheLineAndKeepsWhatCameBefore(t *testing.T) {
	t.Parallel()
	config, err := gitconfig.Parse([]byte("[a]\nb = c\nd = \"open\ne = f\n"))
	if err == nil || err.Error() != "bad config line 3" || listing(config) != "a.b\nc\x00" {
		t.Errorf("got %q, %v", listing(config), err)
	}
}

func TestValuesAgreeWithGit(t *testing.T) {
	t.Parallel()
	git := gittest.At(t, t.TempDir())
	for _, value := range []string{"", "Yes", "off", "0", "-3", "2k", "1G", "0x10", "010", "1_0", "k", "1 k", "maybe", "9223372036854775807k"} {
		entry := gitconfig.Entry{Key: "a.b", Value: value}
		truth, boolErr := entry.Bool()
		number, intErr := entry.Int()
		for kind, ours := range map[string]struct {
			text string
			err  error
		}{"bool": {strconv.FormatBool(truth), boolErr}, "int": {strconv.FormatInt(number, 10), intErr}} {
			want, err := git.Try("-c", "a.b="+value, "config", "--type="+kind, "a.b")
			if (err == nil) != (ours.err == nil) || err == nil && want != ours.text+"\n" {
				t.Errorf("%q as %s: we read %v, Git reads %q", value, kind, ours, want)
			}
		}
	}
}

func TestLoadAgreesWithGit(t *testing.T) {
	git, home := gittest.Init(t), t.TempDir()
	for _, name := range []string{"system", "dir", "fold", "branch", "remote", "never", "relative"} {
		write(t, filepath.Join(home, name), "[from]\nfile = "+name+"\n")
	}
	write(t, filepath.Join(home, ".gitconfig"), `[include]
		path = relative
		path = missing
		[includeIf "gitdir:`+git.Dir+`/"] path = ~/dir
		[includeIf "gitdir/i:.GIT"] path = fold
		[includeIf "gitdir:.GIT"] path = never
		[includeIf "onbranch:ma*"] path = branch
		[includeIf "onbranch:other/"] path = never
		[includeIf "hasconfig:remote.*.url:https://example.org/**"] path = remote`)
	git.Git("remote", "add", "origin", "https://example.org/team/app")
	git.Git("config", "extensions.worktreeConfig", "true")
	git.Git("config", "--worktree", "from.file", "worktree")
	for _, setting := range []string{"HOME=" + home, "XDG_CONFIG_HOME=", "GIT_CONFIG_GLOBAL=" + home + "/.gitconfig", "GIT_CONFIG_NOSYSTEM=0",
		"GIT_CONFIG_SYSTEM=" + home + "/system", "GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=A.B.C", "GIT_CONFIG_VALUE_0=counted",
		`GIT_CONFIG_PARAMETERS='x.Old=a=b' 'x.new'='it'\''s'\!'' 'x.alone'= 'x.also'`} {
		key, value, _ := strings.Cut(setting, "=")
		t.Setenv(key, value)
		git.Env = append(git.Env, setting)
	}
	config, err := gitconfig.Load(filepath.Join(git.Dir, ".git"), "", true)
	if want := string(git.Pipe(nil, "config", "--list", "-z")); err != nil || listing(config) != want {
		t.Fatalf("we read %q, %v\nGit reads %q", listing(config), err, want)
	}
	if got := strings.Join(config.All("FROM.File"), " "); got != "system relative dir fold branch remote worktree" {
		t.Errorf("read %s", got)
	}
	if _, found := config.Get("a.b.c"); found {
		t.Error("a subsection matched in another case")
	}
}

func TestStale(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	write(t, dir+"/config", "[include]\npath = more\n")
	for i := range 10 { // same size, and faster than file times tick
		config, err := gitconfig.Load(dir, dir, false)
		if err != nil || config.Stale() {
			t.Fatalf("stale at once, or %v", err)
		}
		write(t, dir+"/more", "[a]\nb = "+strconv.Itoa(i))
		if !config.Stale() {
			t.Fatalf("change %d went unseen", i)
		}
	}
	write(t, dir+"/more", "[include]\npath = config\n")
	if _, err := gitconfig.Load(dir, dir, false); err == nil || !strings.Contains(err.Error(), "circle") {
		t.Errorf("circular includes gave %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for _, sample := range samples {
		f.Add([]byte(sample))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		config, _ := gitconfig.Parse(data)
		if strings.Count(listing(config), "\x00") != len(config.Entries()) {
			t.Errorf("a NUL is hidden in %q", listing(config))
		}
	})
}
