package refs_test

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// layout is one of the kinds of repository that every contract test runs on.
type layout struct {
	storage string
	format  object.Format
}

var (
	filesLayout    = layout{"files", object.SHA1}
	reftableLayout = layout{"reftable", object.SHA1}
	layouts        = []layout{filesLayout, {"files", object.SHA256}, reftableLayout, {"reftable", object.SHA256}}
)

func (l layout) String() string { return l.storage + "-" + l.format.String() }

func eachLayout(t *testing.T, of []layout, test func(*testing.T, layout)) {
	t.Parallel()
	for _, l := range of {
		t.Run(l.String(), func(t *testing.T) {
			t.Parallel()
			test(t, l)
		})
	}
}

// unsynced skips fsync, for tests that simulate no power cut.
type unsynced struct{ durable.OS }

type unsyncedFile struct{ durable.File }

func (unsyncedFile) Sync() error      { return nil }
func (unsynced) SyncDir(string) error { return nil }

func (u unsynced) Create(path string, perm fs.FileMode) (durable.File, error) {
	file, err := u.OS.Create(path, perm)
	return unsyncedFile{file}, err
}

// state gives refs numbers in place of ids.
type state map[refs.Name]int

type fixture struct {
	*refs.Store
	layout
	t   testing.TB
	dir string
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t testing.TB, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o777))
	must(t, os.WriteFile(path, []byte(content), 0o666))
}

// create makes the refs of a bare repository, with HEAD on the unborn main.
func (l layout) create(t testing.TB, config ...string) *fixture {
	dir := t.TempDir()
	writeFile(t, dir+"/config", "[core]\nbare = true\n[extensions]\nrefStorage = "+l.storage+"\n"+strings.Join(config, "\n"))
	writeFile(t, dir+"/HEAD", "ref: refs/heads/.invalid\n")
	if l.storage == "reftable" {
		writeFile(t, dir+"/reftable/tables.list", "")
	} else {
		writeFile(t, dir+"/HEAD", "ref: refs/heads/main\n")
		must(t, os.MkdirAll(dir+"/refs/heads", 0o777))
	}
	f := l.open(t, dir, unsynced{})
	f.commit(refs.Update{Name: refs.Head, Target: "refs/heads/main"})
	return f
}

func (l layout) open(t testing.TB, dir string, fsys durable.FS) *fixture {
	t.Helper()
	cfg, err := gitconfig.Load(dir, dir, false)
	must(t, err)
	store, err := refs.Open(refs.Options{GitDir: dir, Format: l.format, Config: cfg, FS: fsys})
	must(t, err)
	return &fixture{store, l, t, dir}
}

// reopen is another process's view of the same repository.
func (f *fixture) reopen() *fixture { return f.open(f.t, f.dir, unsynced{}) }

func (l layout) id(number int) object.ID {
	id, _ := l.format.Parse(fmt.Sprintf("%0*x", l.format.HexSize(), number))
	return id
}

func (l layout) move(name refs.Name, from, to int) refs.Update {
	return refs.Update{Name: name, Old: l.id(from), New: l.id(to)}
}

// moves lists the updates that lead from one state to another.
func (l layout) moves(from, to state) []refs.Update {
	both := maps.Clone(to)
	maps.Copy(both, from)
	var updates []refs.Update
	for name := range both {
		if from[name] != to[name] {
			updates = append(updates, l.move(name, from[name], to[name]))
		}
	}
	return updates
}

func (f *fixture) commit(updates ...refs.Update) {
	f.t.Helper()
	must(f.t, errors.Join(f.Commit(refs.Transaction{Updates: updates})...))
}

func (f *fixture) expect(tx refs.Transaction, want ...error) {
	f.t.Helper()
	got := f.Commit(tx)
	if len(got) != len(want) {
		f.t.Fatalf("got %v, want %v", got, want)
	}
	for i, err := range got {
		if !errors.Is(err, want[i]) {
			f.t.Errorf("%s: got %v, want %v", tx.Updates[i].Name, err, want[i])
		}
	}
}

func single(updates ...refs.Update) refs.Transaction { return refs.Transaction{Updates: updates} }

func atomically(updates ...refs.Update) refs.Transaction {
	return refs.Transaction{Updates: updates, Atomic: true}
}

func (f *fixture) snapshot() *refs.Snapshot {
	f.t.Helper()
	snapshot, err := f.Snapshot()
	must(f.t, err)
	return snapshot
}

func stateOf(snapshot *refs.Snapshot) state {
	s := state{}
	for ref := range snapshot.All("") {
		raw := ref.ID.Raw()
		for _, b := range raw[len(raw)-4:] {
			s[ref.Name] = s[ref.Name]<<8 | int(b)
		}
	}
	return s
}

func (f *fixture) holds(want state) {
	f.t.Helper()
	for _, view := range []*fixture{f, f.reopen()} {
		if got := stateOf(view.snapshot()); !maps.Equal(got, want) {
			f.t.Fatalf("the refs are %v, want %v", got, want)
		}
	}
}

// leftovers lists locks, intent records and temporary files.
func (f *fixture) leftovers() (paths []string) {
	must(f.t, filepath.WalkDir(f.dir, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".lock") || strings.HasSuffix(path, ".intent") || strings.Contains(path, ".tmp-") {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

func (f *fixture) isTidy() {
	f.t.Helper()
	if left := f.leftovers(); left != nil {
		f.t.Errorf("left behind: %v", left)
	}
}

func numbered(prefix string, count, value int) state {
	s := state{}
	for i := range count {
		s[refs.Name(fmt.Sprintf("%s%d", prefix, i))] = value
	}
	return s
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// readOnly fails every change, so that a crashed repository can be looked at as it is.
type readOnly struct{ durable.FS }

func (readOnly) Create(string, fs.FileMode) (durable.File, error) { return nil, fs.ErrPermission }
func (readOnly) Link(string, string) error                        { return fs.ErrPermission }
func (readOnly) Remove(string) error                              { return fs.ErrPermission }
func (readOnly) SyncDir(string) error                             { return fs.ErrPermission }
