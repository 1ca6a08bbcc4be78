package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/store"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/recordstest"
)

var errDead = errors.New("the process has died")

// mortalFS dies at one of its steps. From then on nothing is written, not to the database either.
type mortalFS struct {
	durable.OS
	left atomic.Int64
	db   *database.DB
}

func (m *mortalFS) step(do func() error) error {
	if m.left.Add(-1) >= 0 {
		return do()
	}
	return errors.Join(errDead, m.db.Close())
}

func (m *mortalFS) Create(path string, perm fs.FileMode) (file durable.File, err error) {
	return file, m.step(func() error {
		file, err = m.OS.Create(path, perm)
		return err
	})
}

func (m *mortalFS) Mkdir(path string, perm fs.FileMode) error {
	return m.step(func() error { return m.OS.Mkdir(path, perm) })
}
func (m *mortalFS) Link(a, b string) error { return m.step(func() error { return m.OS.Link(a, b) }) }
func (m *mortalFS) Rename(a, b string) error {
	return m.step(func() error { return m.OS.Rename(a, b) })
}
func (m *mortalFS) Remove(a string) error { return m.step(func() error { return m.OS.Remove(a) }) }
func (m *mortalFS) RemoveAll(a string) error {
	return m.step(func() error { return m.OS.RemoveAll(a) })
}
func (m *mortalFS) SyncDir(string) error { return m.step(func() error { return nil }) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// start opens a data directory in a process that lives for so many steps.
func start(t *testing.T, dir string, steps int64) (*Store, *mortalFS) {
	db, err := database.OpenSQLite(t.Context(), filepath.Join(dir, database.FileName))
	must(t, err)
	t.Cleanup(func() { db.Close() })
	recordstest.Migrate(t, db)
	fsys := &mortalFS{db: db}
	fsys.left.Store(math.MaxInt64)
	s, err := Open(t.Context(), Options{Dir: dir, Catalog: catalog.New(db), Repo: repo.Options{FS: fsys}, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { s.Close() })
	fsys.left.Store(steps)
	return s, fsys
}

// describe is all that users can see of the repositories. It asks for the old path first, as a client might.
func describe(t *testing.T, s *Store) string {
	ctx, lines := t.Context(), []string{}
	if _, err := s.Find(ctx, "team/app"); !errors.Is(err, fs.ErrNotExist) {
		must(t, err)
	}
	if e, _, err := s.catalog.Redirect(ctx, "team/app"); e.ID != "" || err != nil {
		lines = append(lines, fmt.Sprint("team/app redirects to ", e.Path, err))
	}
	must(t, s.sweep(ctx))
	entries, err := s.catalog.List(ctx, catalog.Creating, catalog.Live, catalog.Removed, catalog.Missing)
	must(t, err)
	for _, e := range entries {
		lines = append(lines, fmt.Sprint(e.Path, " ", e.State, " ", e.Public))
	}
	dirs, err := allDirs(s.Layout)
	must(t, err)
	left, _ := filepath.Glob(s.Root() + "/-[ds]*")
	return fmt.Sprint(lines, len(dirs), left)
}

// fsckAll has stock Git check the repositories as they lie.
func fsckAll(t *testing.T, dir string, quiet bool) {
	dirs, err := allDirs(Layout(dir))
	must(t, err)
	for _, dir := range dirs {
		if output, err := gittest.At(t, dir).Try("fsck", "--no-dangling"); err != nil || quiet && strings.Contains(output, "error") {
			t.Fatalf("%s: %v\n%s", dir, err, output)
		}
	}
}

// newTemplate has the public team/app, a live repository that borrows from it, and a removed one that does.
func newTemplate(t *testing.T) string {
	dir, work := t.TempDir(), gittest.Init(t)
	s, fsys := start(t, dir, math.MaxInt64)
	work.Commit("a", "1")
	for _, path := range []ident.Repo{"team/app", "team/fork", "team/gone"} {
		must(t, s.Create(t.Context(), store.Creation{Path: path, Settings: perm.Settings{Public: true}}))
		if path != "team/app" {
			must(t, os.WriteFile(s.Dir(path)+"/objects/info/alternates", []byte("../../app.git/objects\n"), 0o666))
		}
		work.Git("push", s.Dir(path), "main")
		work.Git("-C", s.Dir(path), "repack", "-adl")
	}
	gone, err := s.Find(t.Context(), "team/gone")
	must(t, err)
	must(t, errors.Join(s.Remove(t.Context(), gone), fsys.db.Close()))
	return dir
}

func TestEveryChangeIsWholeAcrossACrash(t *testing.T) {
	template := newTemplate(t)
	type change = func(s *Store, ctx context.Context, e catalog.Entry) error
	rename := func(s *Store, ctx context.Context, e catalog.Entry) error { return s.Rename(ctx, e, "a/b/new") }
	create := func(s *Store, ctx context.Context, _ catalog.Entry) error {
		return s.Create(ctx, store.Creation{Path: "a/new", Settings: perm.Settings{Public: true}})
	}
	for name, c := range map[string]struct {
		path ident.Repo
		run  change
	}{
		"create": {"team/app", create}, "rename a lender": {"team/app", rename}, "rename a borrower": {"team/fork", rename},
		"remove": {"team/app", (*Store).Remove}, "delete": {"team/app", (*Store).Delete},
		"undelete": {"team/gone", (*Store).Undelete}, "expire": {"team/gone", (*Store).Delete},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var outcomes []string
			for steps, died := int64(0), true; died; steps++ {
				dir := t.TempDir()
				must(t, os.CopyFS(dir, os.DirFS(template)))
				s, fsys := start(t, dir, steps)
				entries, err := s.catalog.Named(t.Context(), c.path, catalog.Live, catalog.Removed)
				must(t, err)
				err = c.run(s, t.Context(), entries[0])
				if died = fsys.left.Load() < 0; !died {
					must(t, err)
				}
				fsckAll(t, dir, false)
				restarted, _ := start(t, dir, math.MaxInt64)
				outcomes = append(outcomes, describe(t, restarted))
				fsckAll(t, dir, true)
			}
			if outcomes = slices.Compact(outcomes); len(outcomes) != 2 {
				t.Errorf("want the state before and then the state after, got:\n%s", strings.Join(outcomes, "\n"))
			}
		})
	}
}

// allDirs lists the directories of the live repositories, and then of the removed ones.
func allDirs(l Layout) (dirs []string, err error) {
	paths, err := l.Paths()
	for _, path := range paths {
		dirs = append(dirs, l.Dir(path))
	}
	heads, _ := filepath.Glob(filepath.Join(l.Root(), removedName, "*", "HEAD"))
	for _, head := range heads {
		dirs = append(dirs, filepath.Dir(head))
	}
	return dirs, err
}
