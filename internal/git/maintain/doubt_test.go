package maintain_test

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

func (f *fixture) fork() *gittest.Repo {
	fork := gittest.At(f, f.TempDir())
	fork.Git("clone", "-q", "--bare", "--shared", f.server.Dir, ".")
	return fork
}

func (f *fixture) lending(options maintain.Options, to ...string) maintain.Options {
	options.Borrowers = func(context.Context) ([]string, error) { return maintain.BorrowersOf(f.server.Dir, to) }
	return options
}

func TestPruneExpireLengthensTheGracePeriod(t *testing.T) {
	for value, kept := range map[string]bool{
		"never": true, "false": true, "4.weeks.ago": true, "1 month ago": true, "2.weeks.9.days.ago": true, "2001-02-03": true,
		"last tuesday": true, "999999999.years.ago": true, "now": false, "20.days.ago": false,
	} {
		t.Run(value, func(t *testing.T) {
			f := newFixture(t)
			_, blob := f.abandon()
			fork := f.fork()
			f.age()
			fork.Git("config", "gc.pruneExpire", value)
			_ = maintain.Run(t.Context(), f.repo, f.lending(maintain.Options{}, fork.Dir)) // a borrower's "never" is an error
			f.expect(blob, kept)

			f.server.Git("config", "gc.pruneExpire", value)
			var err error
			f.repo, err = repo.Open(f.server.Dir, repo.Options{})
			check(t, err)
			defer f.repo.Close()
			f.run(maintain.Options{})
			f.expect(blob, kept)
		})
	}
}

// Each file and directory in turn cannot be opened, in a way that even root cannot pass.
func TestNothingNeededGoesWhileAFileIsUnreadable(t *testing.T) {
	f := newFixture(t)
	f.server.Git("config", "core.logAllRefUpdates", "true")
	f.server.Git("config", "receive.unpackLimit", "100")
	f.client.Commit("file", "kept")
	f.client.Git("push", "-q", "origin", "main")
	tips := map[string]string{}
	for _, name := range []string{"packed", "loose", "logged", "borrowed", "old", "garbage"} {
		f.client.Git("checkout", "-qb", name, "main")
		tips[name] = f.client.Commit(name, name)
		f.client.Git("push", "-q", "origin", name)
		if name == "packed" {
			f.server.Git("gc", "-q")
		}
	}
	fork := f.fork()
	fork.Git("branch", "-D", "packed", "loose", "logged", "old", "garbage")
	f.server.Git("branch", "-f", "logged", "main")
	f.server.Git("branch", "-D", "borrowed", "old", "garbage")
	f.age()
	tips["young"] = f.server.Git("commit-tree", "-m", "young", "-p", tips["old"], "main^{tree}")
	garbage := tips["garbage"]
	delete(tips, "garbage")

	home := t.TempDir()
	tried := 0
	for _, top := range []string{f.server.Dir, fork.Dir} {
		saved := filepath.Join(home, "saved")
		var paths []string
		check(t, filepath.WalkDir(top, func(path string, _ fs.DirEntry, err error) error {
			if path != top && !strings.Contains(path, "/hooks") {
				paths = append(paths, path)
			}
			return err
		}))
		for _, path := range paths {
			check(t, exec.Command("cp", "-a", f.server.Dir, saved).Run())
			aside := filepath.Join(home, "aside")
			check(t, errors.Join(os.Rename(path, aside), os.Symlink(filepath.Base(path), path)))
			if r, err := repo.Open(f.server.Dir, repo.Options{}); err == nil {
				_ = maintain.Run(t.Context(), r, f.lending(maintain.Options{}, fork.Dir)) // most runs fail
				r.Close()
				tried++
			}
			check(t, errors.Join(os.RemoveAll(path), os.Rename(aside, path)))
			if output, err := f.server.Try(slices.AppendSeq([]string{"rev-list", "--objects"}, maps.Values(tips))...); err != nil {
				t.Errorf("with %s unreadable: %v\n%s", strings.TrimPrefix(path, top), err, output)
			}
			check(t, errors.Join(os.RemoveAll(f.server.Dir), os.Rename(saved, f.server.Dir)))
		}
	}
	f.run(f.lending(maintain.Options{}, fork.Dir))
	f.expect(garbage, false)
	if tried < 40 {
		t.Fatalf("only %d runs", tried)
	}
}

func TestBorrowerKeepsTheHistoryOfItsGarbage(t *testing.T) {
	f := newFixture(t)
	parent, _ := f.abandon()
	fork := f.fork()
	fork.Git("branch", "leak", parent)
	f.server.Git("branch", "leak", parent)
	f.client.Commit("more", "in both")
	for _, remote := range []*gittest.Repo{fork, f.server} {
		f.client.Git("push", "-q", remote.Dir, "leak")
		remote.Git("branch", "-D", "leak")
	}
	f.run(f.lending(maintain.Options{PruneNow: true}, fork.Dir))
	fork.Git("rev-list", "--objects", f.client.Git("rev-parse", "leak"))
}

func TestBorrowersCommitGraphGoesWithThePrunedCommits(t *testing.T) {
	f := newFixture(t)
	commit, blob := f.abandon()
	fork := f.fork()
	fork.Git("branch", "leak", commit)
	fork.Git("commit-graph", "write", "--reachable")
	fork.Git("branch", "-D", "leak")
	link := filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(fork.Dir, link))
	f.run(f.lending(maintain.Options{PruneNow: true}, fork.Dir, link))
	f.expect(blob, false)
	fork.Git("commit-graph", "verify")
}

func TestGracePeriodStartsAgainForARestoredBranch(t *testing.T) {
	f := newFixture(t)
	commit, blob := f.abandon()
	f.age()
	f.run(maintain.Options{Grace: 30 * 24 * time.Hour})
	f.age()
	f.server.Git("branch", "leak", commit)
	deletion := refs.Transaction{Updates: []refs.Update{{Name: "refs/heads/leak", Old: f.id(commit), New: object.SHA1.Zero()}}}
	check(t, errors.Join(f.repo.Commit(t.Context(), repo.Change{Transaction: deletion})...))
	f.run(maintain.Options{})
	f.expect(blob, true)
}

func TestPruneNowSaysWhatStayedAndWhy(t *testing.T) {
	for want, protect := range map[string]func(f *fixture, commit string) []string{
		"3 unreachable objects stay, because a reflog": func(f *fixture, commit string) []string {
			f.server.Git("update-ref", "--create-reflog", "refs/heads/logged", commit)
			f.server.Git("update-ref", "refs/heads/logged", "main")
			return nil
		},
		"3 unreachable objects stay, because a .keep file protects them: pack-": func(f *fixture, _ string) []string {
			check(f, os.WriteFile(strings.TrimSuffix(f.files("pack/*.pack")[0], "pack")+"keep", nil, 0o644))
			return nil
		},
		"3 unreachable objects stay, because a repository borrows them: /": func(f *fixture, commit string) []string {
			fork := f.fork()
			fork.Git("branch", "borrowed", commit)
			return []string{fork.Dir}
		},
		"3 unreachable objects stay, because they are the history of a commit that the file shallow lists": func(f *fixture, commit string) []string {
			child := f.server.Git("commit-tree", "-m", "child", "-p", commit, "main^{tree}")
			f.server.Git("branch", "cut", child)
			check(f, f.repo.AddShallow([]object.ID{f.id(child)}))
			return nil
		},
	} {
		t.Run(want[36:], func(t *testing.T) {
			f := newFixture(t)
			commit, blob := f.abandon()
			var said strings.Builder
			f.run(f.lending(maintain.Options{PruneNow: true, Progress: &said}, protect(f, commit)...))
			f.expect(blob, true)
			if !strings.Contains(said.String(), want) {
				t.Fatal(said.String())
			}
		})
	}
}

func TestMovedRepositoryIsNotTakenForAnEmptyOne(t *testing.T) {
	git := gittest.Init(t, "--bare")
	r, err := repo.Open(git.Dir, repo.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if err := os.Rename(git.Dir, filepath.Join(t.TempDir(), "moved")); err != nil {
		t.Fatal(err)
	}
	err = maintain.ScanBlobs(t.Context(), r, maintain.Options{}, 1024, func([]byte, bool) {})
	if _, unsafe := errors.AsType[*maintain.UnsafeError](err); !unsafe {
		t.Errorf("the scan gave %v", err)
	}
}

func TestNothingIsPrunedWhileAReachableObjectIsMissing(t *testing.T) {
	f := newFixture(t)
	f.server.Git("config", "receive.unpackLimit", "100")
	garbage, _ := f.abandon()
	lost := f.client.Git("rev-parse", "main:file")
	check(t, os.Remove(filepath.Join(f.server.Dir, "objects", lost[:2], lost[2:])))
	err := maintain.Run(t.Context(), f.repo, maintain.Options{PruneNow: true})
	if err == nil || !strings.Contains(err.Error(), lost+" is missing") {
		t.Error(err)
	}
	f.expect(garbage, true)
}
