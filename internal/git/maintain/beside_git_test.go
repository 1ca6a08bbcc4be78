package maintain_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"packd/internal/base/durable"
	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/repo"
)

// watchedFS reports each .keep file that is made.
type watchedFS struct {
	durable.OS
	keep   func(path string)
	noLink bool
}

func (w watchedFS) Link(existing, path string) error {
	if w.noLink {
		return &os.LinkError{Op: "link", Old: existing, New: path, Err: syscall.EPERM}
	}
	if strings.HasSuffix(path, ".keep") {
		w.keep(path)
	}
	return w.OS.Link(existing, path)
}

func (w watchedFS) Create(path string, perm fs.FileMode) (durable.File, error) {
	if strings.HasSuffix(path, ".keep") {
		w.keep(path)
	}
	return w.OS.Create(path, perm)
}

// push sends a branch's whole history, which is the same pack each time.
func (f *fixture) push(branch string) {
	f.Helper()
	tip := f.id(f.client.Git("rev-parse", branch))
	view, err := f.repo.Snapshot()
	check(f, err)
	defer view.Close()
	q, err := view.NewQuarantine(repo.QuarantineOptions{})
	check(f, err)
	defer q.Close()
	check(f, q.Receive(f.Context(), bytes.NewReader(f.client.Pipe([]byte(branch+"\n"), "pack-objects", "-q", "--revs", "--stdout"))))
	connections, err := q.Connect(f.Context(), []object.ID{tip}, nil)
	check(f, errors.Join(err, connections[0].Err))
	check(f, q.Migrate(f.Context(), []object.ID{tip}))
	check(f, q.Sync())
	f.server.Git("branch", "-f", branch, tip.String())
}

// A repack deletes by name what it listed long before, so a name must not come back.
func TestNoPackNameIsUsedTwice(t *testing.T) {
	for _, noLink := range []bool{false, true} {
		t.Run(fmt.Sprint("without hard links: ", noLink), func(t *testing.T) {
			f := newFixture(t)
			used := map[string]bool{}
			var err error
			f.repo, err = repo.Open(f.server.Dir, repo.Options{FS: watchedFS{noLink: noLink, keep: func(path string) {
				if used[path] {
					t.Errorf("%s is used again", filepath.Base(path))
				}
				used[path] = true
			}}})
			check(t, err)
			defer f.repo.Close()
			f.client.Commit("file", "kept")
			f.client.Git("checkout", "-qb", "topic")
			f.client.Commit("more", "comes and goes")
			for range 3 {
				for _, options := range []maintain.Options{{}, {Full: true}, {Full: true}, {PruneNow: true}} {
					f.push("main")
					f.push("topic")
					f.push("topic")
					f.run(options)
					f.server.Git("branch", "-D", "topic")
					f.run(options)
				}
			}
			if keeps := f.files("pack/*.keep"); len(used) < 36 || len(keeps) > 0 {
				t.Fatalf("%d packs were published, and these are left: %v", len(used), keeps)
			}
			// go-git, for one, refuses a pack whose name is not its checksum.
			f.push("main")
			f.push("main")
			for _, path := range f.files("pack/*.pack") {
				content, err := os.ReadFile(path)
				check(t, err)
				if want := fmt.Sprintf("pack-%x.pack", content[len(content)-20:]); filepath.Base(path) != want {
					t.Errorf("%s should be %s", path, want)
				}
				f.server.Git("verify-pack", path)
			}
		})
	}
}

func TestGitsGCIsHonoured(t *testing.T) {
	host, err := os.Hostname()
	check(t, err)
	ended := exec.Command("true")
	check(t, ended.Run())
	live := fmt.Sprint(os.Getpid(), " ", host)
	for name, c := range map[string]struct {
		content string
		mode    fs.FileMode
		age     time.Duration
		running bool
	}{
		"running":           {live, 0o644, 0, true},
		"on another host":   {"1 elsewhere", 0o644, 11 * time.Hour, true},
		"too old":           {"1 elsewhere", 0o644, 13 * time.Hour, false},
		"ended":             {fmt.Sprint(ended.Process.Pid, " ", host), 0o644, 0, false},
		"empty":             {"", 0o644, 0, false},
		"ours, id used now": {live, 0o444, 0, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			_, blob := f.abandon()
			path, then := filepath.Join(f.server.Dir, "gc.pid"), time.Now().Add(-c.age)
			check(t, errors.Join(os.WriteFile(path, []byte(c.content), c.mode), os.Chtimes(path, then, then)))
			f.run(maintain.Options{PruneNow: true, Yield: func() {}})
			f.expect(blob, c.running)
			err := maintain.Run(t.Context(), f.repo, maintain.Options{})
			if said := err != nil && strings.Contains(err.Error(), "git gc is running"); said != c.running {
				t.Fatal(err)
			}
			if _, err := os.Stat(path); (err == nil) != c.running {
				t.Fatalf("gc.pid: %v", err)
			}
		})
	}
}

func TestGitsGCStaysOutDuringARun(t *testing.T) {
	f := newFixture(t)
	f.abandon()
	check(t, f.repo.UpdateIndex(t.Context(), nil))
	var said string
	f.run(maintain.Options{PruneNow: true, Yield: sync.OnceFunc(func() {
		output, _ := f.server.Command("gc").CombinedOutput()
		said = string(output)
	})})
	if !strings.Contains(said, "gc is already running") {
		t.Fatal(said)
	}
	f.server.Git("gc", "-q")
}
