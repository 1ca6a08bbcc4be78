// Package gittest lets tests use stock Git, and other outside tools, as clients and oracles.
package gittest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Long reports whether the long forms of tests were asked for, with PACKD_LONG=1.
func Long() bool { return os.Getenv("PACKD_LONG") == "1" }

// Missing skips a test that lacks something, except in CI, where it fails.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is not installed", what)
	}
	t.Skipf("%s is not installed", what)
}

// Need returns the path of a program, or calls Missing.
func Need(t testing.TB, program string) string {
	t.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		Missing(t, program)
	}
	return path
}

// Settings are environment variables that isolate Git from the machine's configuration and give
// it a fixed author and a default branch of main. Pair them with an empty HOME.
func Settings() []string {
	return []string{
		"LC_ALL=C", "TZ=UTC", "GIT_CONFIG_NOSYSTEM=1", "GIT_TERMINAL_PROMPT=0",
		"GIT_AUTHOR_NAME=Alice", "GIT_AUTHOR_EMAIL=alice@example.org",
		"GIT_COMMITTER_NAME=Alice", "GIT_COMMITTER_EMAIL=alice@example.org",
	}
}

// GlobalConfig is the ~/.gitconfig of tests: no background work, and no time spent on syncing.
const GlobalConfig = `[init]
	defaultBranch = main
[gc]
	auto = 0
[maintenance]
	auto = false
[core]
	fsync = none
[advice]
	detachedHead = false
`

// Repo runs Git in one directory.
type Repo struct {
	Dir string
	Env []string // may be appended to
	t   testing.TB
}

// At returns a runner for an existing directory, which need not be a repository.
func At(t testing.TB, dir string) *Repo {
	t.Helper()
	Need(t, "git")
	home := t.TempDir()
	if err := os.WriteFile(filepath.Join(home, ".gitconfig"), []byte(GlobalConfig), 0o644); err != nil {
		t.Fatal(err)
	}
	return &Repo{Dir: dir, Env: append(Settings(), "HOME="+home, "PATH="+os.Getenv("PATH")), t: t}
}

// Init makes a repository in a temporary directory, passing flags such as --bare to git init.
func Init(t testing.TB, flags ...string) *Repo {
	t.Helper()
	r := At(t, t.TempDir())
	r.Git(append([]string{"init", "--quiet", "--template="}, flags...)...)
	return r
}

// Command prepares a Git command without running it.
func (r *Repo) Command(args ...string) *exec.Cmd {
	cmd := exec.Command("git", args...)
	cmd.Dir = r.Dir
	cmd.Env = r.Env
	return cmd
}

// Pipe runs Git on some input and returns its exact output. A failure ends the test.
func (r *Repo) Pipe(input []byte, args ...string) []byte {
	r.t.Helper()
	var stderr bytes.Buffer
	cmd := r.Command(args...)
	cmd.Stdin = bytes.NewReader(input)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		r.t.Fatalf("git %s: %v\n%s%s", strings.Join(args, " "), err, output, &stderr)
	}
	return output
}

// Git runs Git and returns its trimmed output. A failure ends the test.
func (r *Repo) Git(args ...string) string {
	r.t.Helper()
	return strings.TrimSpace(string(r.Pipe(nil, args...)))
}

// Try runs a Git command that may fail, and returns its output and error output together.
func (r *Repo) Try(args ...string) (string, error) {
	output, err := r.Command(args...).CombinedOutput()
	return string(output), err
}

// Commit writes one file in the work tree, commits it, and returns the commit's id.
func (r *Repo) Commit(path, content string) string {
	r.t.Helper()
	file := filepath.Join(r.Dir, path)
	if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
		r.t.Fatal(err)
	}
	if err := os.WriteFile(file, []byte(content), 0o644); err != nil {
		r.t.Fatal(err)
	}
	r.Git("add", "--", path)
	r.Git("commit", "--quiet", "--allow-empty", "--message", "Write "+path)
	return r.Git("rev-parse", "HEAD")
}

// Fsck ends the test unless git fsck passes.
func (r *Repo) Fsck() {
	r.t.Helper()
	r.Git("fsck", "--full", "--no-dangling")
}
