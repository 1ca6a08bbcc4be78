package maintain_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type fixture struct {
	*testing.T
	client, server *gittest.Repo
	repo           *repo.Repo
}

// newFixture has stock Git keep each push as a pack of its own.
func newFixture(t *testing.T) *fixture {
	t.Parallel()
	f := &fixture{T: t, client: gittest.Init(t), server: gittest.Init(t, "--bare")}
	f.server.Git("config", "receive.unpackLimit", "1")
	f.client.Git("remote", "add", "origin", f.server.Dir)
	var err error
	f.repo, err = repo.Open(f.server.Dir, repo.Options{})
	check(t, err)
	t.Cleanup(f.repo.Close)
	return f
}

func (f *fixture) run(options maintain.Options) {
	f.Helper()
	check(f, maintain.Run(f.Context(), f.repo, options))
	f.server.Fsck()
}

func (f *fixture) files(pattern string) []string {
	found, err := filepath.Glob(filepath.Join(f.server.Dir, "objects", pattern))
	check(f, err)
	return found
}

func (f *fixture) objects() string {
	return f.server.Git("cat-file", "--batch-all-objects", "--batch-check")
}

func (f *fixture) expect(id string, stored bool) {
	f.Helper()
	if strings.Contains(f.objects(), id) != stored {
		f.Fatalf("%s is stored: %v", id, !stored)
	}
}

// age makes every object file three weeks old.
func (f *fixture) age() {
	then := time.Now().Add(-21 * 24 * time.Hour)
	check(f, filepath.WalkDir(filepath.Join(f.server.Dir, "objects"), func(path string, _ fs.DirEntry, err error) error {
		return errors.Join(err, os.Chtimes(path, then, then))
	}))
}

// abandon leaves a commit on top of main that no ref reaches, in one pack with main.
func (f *fixture) abandon() (commit, blob string) {
	f.client.Commit("file", "kept")
	f.client.Git("checkout", "-qb", "leak")
	commit = f.client.Commit("secret", "leaked")
	f.client.Git("push", "-q", "origin", "main", "leak")
	f.server.Git("branch", "-D", "leak")
	return commit, f.client.Git("rev-parse", "leak:secret")
}

func (f *fixture) id(name string) object.ID {
	id, err := object.ParseID(name)
	check(f, err)
	return id
}

func TestMergingKeepsEveryObjectAndBoundsChains(t *testing.T) {
	f := newFixture(t)
	text := strings.Repeat("a line that stays as it is\n", 200)
	for i := range 56 {
		text += fmt.Sprintln("line", i)
		f.client.Commit("file", text)
		f.client.Git("push", "-q", "origin", "main")
	}
	f.server.Pipe([]byte("loose"), "hash-object", "-w", "--stdin")
	f.server.Git("multi-pack-index", "write")
	before := f.objects()

	f.run(maintain.Options{Quick: true})
	if packs, loose := f.files("pack/*"), f.files("??/*"); len(packs) != 2 || len(loose) != 0 || f.objects() != before {
		t.Fatalf("after merging: %v %v", packs, loose)
	}
	if report := f.server.Git("verify-pack", "-s", f.files("pack/*.idx")[0]); strings.Contains(report, "length = 51") || !strings.Contains(report, "length = 50") {
		t.Fatal(report)
	}
}

func TestLargePackIsLeftAlone(t *testing.T) {
	f := newFixture(t)
	f.client.History(1, 40)
	f.client.Git("push", "-q", "origin", "main")
	large := f.files("pack/*.pack")[0]
	for i := range 3 {
		f.client.Git("push", "-q", "origin", f.client.Git("commit-tree", "-m", strconv.Itoa(i), "main^{tree}")+":refs/heads/b"+strconv.Itoa(i))
	}
	f.run(maintain.Options{})
	if packs := strings.Join(f.files("pack/*.pack"), " "); len(strings.Fields(packs)) != 2 || !strings.Contains(packs, large) {
		t.Fatal(packs)
	}
	if loose, _ := filepath.Glob(filepath.Join(f.server.Dir, "refs/heads/*")); len(loose) > 0 {
		t.Fatal("not packed:", loose)
	}
}

func TestFullRepackIsAsSmallAsGits(t *testing.T) {
	f := newFixture(t)
	f.server.History(5, 400)
	size := func() int64 {
		info, err := os.Stat(f.files("pack/*.pack")[0])
		check(t, err)
		return info.Size()
	}
	f.run(maintain.Options{Full: true, PruneNow: true})
	ours, objects := size(), f.objects()
	f.run(maintain.Options{Full: true}) // writes the very same pack, which must survive
	f.server.Git("repack", "-adfq", "--no-write-bitmap-index")
	if theirs := size(); ours > theirs*11/10 || f.objects() != objects {
		t.Fatalf("%d bytes, and Git's are %d", ours, theirs)
	}
}

func TestUnreachableObjectsOutliveTheGracePeriodOnly(t *testing.T) {
	f := newFixture(t)
	commit, blob := f.abandon()
	f.server.Git("commit-graph", "write")
	f.run(maintain.Options{})
	f.expect(blob, true)
	if len(f.files("pack/*.mtimes")) != 1 {
		t.Fatal("no cruft pack")
	}
	f.age() // a cruft pack's own time does not count
	f.run(maintain.Options{Full: true})
	f.expect(blob, true)

	f.run(maintain.Options{Grace: time.Nanosecond})
	f.expect(commit, false)
	f.expect(blob, false)
}

func TestYoungObjectKeepsItsOldHistory(t *testing.T) {
	f := newFixture(t)
	commit, blob := f.abandon()
	junk := strings.TrimSpace(string(f.server.Pipe([]byte("junk"), "hash-object", "-w", "--stdin")))
	f.age()
	f.server.Git("commit-tree", "-m", "young", "-p", commit, "main^{tree}")
	f.run(maintain.Options{})
	f.expect(blob, true)
	f.expect(junk, false)
}

func TestGracePeriodStartsWhenARefLetsGo(t *testing.T) {
	f := newFixture(t)
	commit, blob := f.abandon()
	f.server.Git("branch", "old", commit)
	f.age()
	deletion := refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/old", Old: f.id(commit)}}}
	check(t, f.repo.Commit(t.Context(), repo.Change{Transaction: deletion})[0])
	f.run(maintain.Options{})
	f.expect(blob, true)
}

func TestPruneNowKeepsWhatOthersNeed(t *testing.T) {
	for name, protect := range map[string]func(f *fixture, commit string) (borrowers []string){
		"nothing": func(*fixture, string) []string { return nil },
		"a keep file": func(f *fixture, _ string) []string {
			check(f, os.WriteFile(strings.TrimSuffix(f.files("pack/*.pack")[0], "pack")+"keep", nil, 0o600))
			return nil
		},
		"a reflog": func(f *fixture, commit string) []string {
			f.server.Git("update-ref", "--create-reflog", "refs/heads/logged", commit)
			f.server.Git("update-ref", "refs/heads/logged", "main")
			return nil
		},
		"a borrower": func(f *fixture, commit string) []string {
			fork, stranger := gittest.At(f, f.TempDir()), gittest.Init(f, "--bare")
			fork.Git("clone", "-q", "--bare", "--shared", f.server.Dir, ".")
			fork.Git("branch", "borrowed", commit)
			return []string{f.server.Dir, fork.Dir, stranger.Dir}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			commit, blob := f.abandon()
			others := protect(f, commit)
			f.run(maintain.Options{PruneNow: true, Borrowers: func(context.Context) ([]string, error) {
				return maintain.BorrowersOf(f.server.Dir, others)
			}})
			f.expect(blob, name != "nothing")
		})
	}
}

func TestPushThatReliesOnPrunedObjectsIsRefused(t *testing.T) {
	f := newFixture(t)
	commit, _ := f.abandon()
	f.server.Git("branch", "leak", commit)
	child := f.id(f.client.Commit("more", "on top"))
	view, err := f.repo.Snapshot()
	check(t, err)
	defer view.Close()
	q, err := view.NewQuarantine(repo.QuarantineOptions{Scope: &refs.Scope{}})
	check(t, err)
	defer q.Close()
	check(t, q.Receive(t.Context(), bytes.NewReader(f.client.Pipe([]byte("leak\n^leak^\n"), "pack-objects", "-q", "--revs", "--stdout"))))
	connections, err := q.Connect(t.Context(), []object.ID{child}, nil)
	check(t, errors.Join(err, connections[0].Err))

	f.server.Git("branch", "-D", "leak")
	f.run(maintain.Options{PruneNow: true})
	if err := q.Migrate(t.Context(), []object.ID{child}); !errors.Is(err, repo.ErrPruned) {
		t.Fatal(err)
	}
}

func TestRefThatArrivesDuringAPruneKeepsItsObjects(t *testing.T) {
	f := newFixture(t)
	commit, blob := f.abandon()
	check(t, f.repo.UpdateIndex(t.Context(), nil))
	f.run(maintain.Options{PruneNow: true, Yield: sync.OnceFunc(func() { f.server.Git("branch", "revived", commit) })})
	f.expect(blob, true)
}

func TestDamagedPackIsNeverReplaced(t *testing.T) {
	f := newFixture(t)
	for i := range 2 {
		f.client.Commit("file", strconv.Itoa(i))
		f.client.Git("push", "-q", "origin", "main")
	}
	packs := f.files("pack/*.pack")
	content, err := os.ReadFile(packs[0])
	check(t, err)
	content[len(content)-25] ^= 1
	check(t, errors.Join(os.Remove(packs[0]), os.WriteFile(packs[0], content, 0o400)))
	if err := maintain.Run(t.Context(), f.repo, maintain.Options{Full: true}); err == nil || len(f.files("pack/*.pack")) != 2 {
		t.Fatal(err, f.files("pack/*"))
	}
}

func TestIndexWithoutItsPackIsRemovedButNotTheReverse(t *testing.T) {
	f := newFixture(t)
	for _, name := range []string{"pack-gone.idx", "pack-only.pack"} {
		check(t, os.WriteFile(filepath.Join(f.repo.PackDir(), name), nil, 0o400))
	}
	f.age()
	f.run(maintain.Options{})
	if left := f.files("pack/*"); len(left) != 1 || filepath.Base(left[0]) != "pack-only.pack" {
		t.Fatal(left)
	}
}
