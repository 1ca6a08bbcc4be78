package datadir_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/store"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
)

// contract is one set of repositories as two processes see it. What one writes, the other must read at once.
type contract struct {
	t              *testing.T
	writer, reader *datadir.Dir
}

func (s contract) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func openStore(t *testing.T, toml string, dirs ...string) contract {
	s := contract{t: t}
	cfg, err := config.Parse("packd.toml", []byte(toml))
	s.check(err)
	for i, data := range []**datadir.Dir{&s.writer, &s.reader} {
		*data, err = datadir.Open(t.Context(), dirs[i], config.Fixed(cfg), slog.New(slog.NewTextHandler(t.Output(), nil)))
		s.check(err)
		t.Cleanup(func() { s.check((*data).Close()) })
	}
	return s
}

func TestStoreContract(t *testing.T) {
	t.Run("local", func(t *testing.T) {
		t.Parallel()
		dir := t.TempDir()
		openStore(t, "", dir, dir).honourContract()
	})
	t.Run("cluster", func(t *testing.T) {
		space := enginetest.New(t)
		t.Parallel()
		openStore(t, space.TOML(), t.TempDir(), t.TempDir()).honourContract()
	})
}

func (s contract) honourContract() {
	for name, clause := range map[string]func(contract){
		"lifecycle": contract.lifecycle, "transactions": contract.transactions, "hook": contract.hook,
		"one winner": contract.oneWinner, "like git": contract.likeGit, "lfs": contract.lfs, "one path": contract.onePath,
	} {
		s.t.Run(name, func(t *testing.T) { clause(contract{t, s.writer, s.reader}) })
	}
}

// create makes a repository whose main branch has three commits, and returns them.
func (s contract) create(path ident.Repo, format object.Format) (work *gittest.Repo, ids []object.ID) {
	work = gittest.Init(s.t, "--object-format="+format.String())
	for i := range 3 {
		id, err := object.ParseID(work.Commit("a", fmt.Sprint(i)))
		s.check(err)
		ids = append(ids, id)
	}
	s.check(s.writer.Store.Create(s.t.Context(), store.Creation{Path: path, Format: format, Fill: func(r *repo.Repo) error {
		work.Git("push", r.Dir(), "main")
		return nil
	}}))
	return work, ids
}

func commitVia(t *testing.T, d *datadir.Dir, path ident.Repo, tx refs.Transaction) []error {
	r, err := store.Open(t.Context(), d.Store, path)
	if err != nil {
		return []error{err}
	}
	defer r.Close()
	return r.Commit(t.Context(), repo.Change{Transaction: tx})
}

// seen has stock Git run in the reader's directory.
func (s contract) seen(path ident.Repo, args ...string) string {
	s.t.Helper()
	r, err := store.Open(s.t.Context(), s.reader.Store, path)
	s.check(err)
	defer r.Close()
	return gittest.At(s.t, r.Dir()).Git(args...)
}

func (s contract) expect(err, want error) {
	s.t.Helper()
	if !errors.Is(err, want) {
		s.t.Errorf("got %v, want %v", err, want)
	}
}

func (s contract) find(path ident.Repo) catalog.Entry {
	s.t.Helper()
	e, err := s.reader.Store.Find(s.t.Context(), path)
	s.check(err)
	return e
}

func (s contract) lifecycle() {
	ctx, w := s.t.Context(), s.writer.Store
	_, ids := s.create("life/a", object.SHA256)
	s.check(w.Create(ctx, store.Creation{Path: "life/B"}))
	first := s.find("life/A")
	for _, taken := range []ident.Repo{"life/B", "LIFE/b"} {
		s.expect(w.Create(ctx, store.Creation{Path: taken}), fs.ErrExist)
		s.expect(w.Rename(ctx, first, taken), fs.ErrExist)
	}
	s.seen("life/a", "fsck", "--full")

	s.check(w.Rename(ctx, first, "life/c"))
	_, err := s.reader.Store.Find(ctx, "life/a")
	s.expect(err, fs.ErrNotExist)
	s.expect(w.Remove(ctx, first), fs.ErrNotExist) // the entry is out of date
	if got := s.seen("life/c", "rev-parse", "HEAD"); got != ids[2].String() || s.find("life/c").ID != first.ID {
		s.t.Errorf("after the rename, HEAD is %s and the entry %v", got, s.find("life/c"))
	}
	entries, err := s.reader.Store.List(ctx)
	s.check(err)
	paths := slices.DeleteFunc(catalog.Paths(entries), func(p ident.Repo) bool { return p.Owner().Is("other") })
	if !slices.Equal(paths, []ident.Repo{"life/B", "life/c"}) {
		s.t.Errorf("listed %v", paths)
	}

	s.check(w.Remove(ctx, s.find("life/c")))
	s.check(w.Create(ctx, store.Creation{Path: "life/c"}))
	if got := s.seen("life/c", "cat-file", "--batch-check", "--batch-all-objects"); got != "" {
		s.t.Errorf("a new repository has its namesake's objects:\n%s", got)
	}
	removed, err := s.reader.Catalog.Get(ctx, first.ID)
	s.check(err)
	s.expect(w.Undelete(ctx, removed), fs.ErrExist)
	s.check(w.DeleteIfEmpty(ctx, s.find("life/c")))
	s.check(w.Undelete(ctx, removed))
	s.check(w.DeleteIfEmpty(ctx, s.find("life/c")))
	s.seen("life/c", "cat-file", "-e", ids[2].String())

	s.expect(w.Delete(ctx, removed), fs.ErrNotExist) // as when it expires just as it comes back
	s.check(w.Delete(ctx, s.find("life/c")))
	if e, err := s.reader.Catalog.Get(ctx, first.ID); err != nil || e.ID != "" {
		s.t.Errorf("after the deletion: %v, %v", e, err)
	}
}

// onePath has both processes create paths that differ only in case.
func (s contract) onePath() {
	outcomes := make([]error, 6)
	var racers sync.WaitGroup
	for i := range outcomes {
		racers.Go(func() {
			path := []ident.Repo{"other/twin", "other/Twin", "Other/twin"}[i%3]
			outcomes[i] = []*datadir.Dir{s.writer, s.reader}[i%2].Store.Create(s.t.Context(), store.Creation{Path: path})
		})
	}
	racers.Wait()
	if won := slices.DeleteFunc(slices.Clone(outcomes), func(err error) bool { return errors.Is(err, fs.ErrExist) }); len(won) != 1 || won[0] != nil {
		s.t.Errorf("outcomes: %v", outcomes)
	}
}

func (s contract) transactions() {
	const path = "other/transactions"
	_, id := s.create(path, object.SHA1)
	type updates = []refs.Update
	for i, step := range []struct {
		atomic  bool
		updates updates
		want    []error
	}{
		{false, updates{{Name: "refs/heads/a/b", New: id[0]}, {Name: "refs/heads/main", New: id[0]}}, []error{nil, refs.ErrExists}},
		{false, updates{{Name: "refs/heads/a/b", Old: id[1], New: id[2]}, {Name: "refs/heads/x", Old: id[1]}}, []error{refs.ErrStale, refs.ErrMissing}},
		{false, updates{{Name: "refs/heads/a", New: id[0]}, {Name: "refs/heads/a/b/c", New: id[0]}}, []error{refs.ErrConflict, refs.ErrConflict}},
		{false, updates{{Name: "refs/heads/n/m", New: id[0]}, {Name: "refs/heads/n", New: id[0]}}, []error{refs.ErrConflict, nil}},
		{true, updates{{Name: "refs/heads/x", New: id[0]}, {Name: "refs/heads/n", Old: id[2]}}, []error{refs.ErrAtomic, refs.ErrStale}},
		{true, updates{{Name: "refs/heads/a", New: id[0]}, {Name: "refs/heads/a/b", Old: id[0]}}, []error{refs.ErrConflict, refs.ErrAtomic}},
		{false, updates{{Name: "refs/heads/a", New: id[1]}, {Name: "refs/heads/a/b", Old: id[0]}}, []error{nil, nil}},
		{false, updates{{Name: "refs/heads/x", New: id[0]}, {Name: "refs/heads/x", New: id[1]}}, []error{nil, refs.ErrDuplicate}},
		{false, updates{{Name: "config", New: id[0]}, {Name: "refs/heads/a..b", New: id[0]}}, []error{refs.ErrBadName, refs.ErrBadName}},
		{false, updates{{Name: "refs/heads/caf\xe9", New: id[0]}}, []error{nil}},
		{false, updates{{Name: refs.Head, Target: "refs/heads/a"}}, []error{refs.ErrExists}},
		{false, updates{{Name: refs.Head, Target: "refs/heads/a", SkipOldCheck: true}}, []error{nil}},
		{false, updates{{Name: refs.Head, Old: id[1], New: id[2]}}, []error{nil}},
	} {
		got := commitVia(s.t, s.writer, path, refs.Transaction{Updates: step.updates, Atomic: step.atomic})
		if !slices.EqualFunc(got, step.want, errors.Is) {
			s.t.Errorf("step %d: got %v, want %v", i, got, step.want)
		}
		s.seen(path, "rev-parse", "HEAD")
	}
	want := fmt.Sprintf("*a %s\n caf\xe9 %s\n main %[1]s\n n %[2]s\n x %[2]s", id[2], id[0])
	if got := s.seen(path, "for-each-ref", "--format=%(HEAD)%(refname:short) %(objectname)"); got != want {
		s.t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func (s contract) hook() {
	const path = "other/hook"
	_, id := s.create(path, object.SHA1)
	veto := errors.New("no")
	for stopAt, want := range map[refs.State]string{
		refs.Preparing: "preparing", refs.Prepared: "preparing prepared aborted", "never": "preparing prepared committed",
	} {
		var states []string
		name := refs.Name("refs/tags/" + stopAt)
		err := commitVia(s.t, s.writer, path, refs.Transaction{Updates: []refs.Update{{Name: name, New: id[0]}}, Hook: func(state refs.State, _ []refs.Update) error {
			states = append(states, string(state))
			if state == stopAt {
				return veto
			}
			return nil
		}})[0]
		if got := strings.Join(states, " "); got != want || errors.Is(err, veto) == (stopAt == "never") {
			s.t.Errorf("stopping at %s: %q, %v", stopAt, got, err)
		}
	}
	if got := s.seen(path, "tag"); got != "never" {
		s.t.Errorf("tags: %q", got)
	}
}

// oneWinner races for names that exclude each other.
func (s contract) oneWinner() {
	const path = "other/race"
	_, id := s.create(path, object.SHA1)
	for round := range 5 {
		outcomes := make([]error, 8)
		var racers sync.WaitGroup
		for i := range outcomes {
			name := refs.Name(fmt.Sprint("refs/tags/r", round, strings.Repeat("/x", i/3)))
			racers.Go(func() {
				outcomes[i] = commitVia(s.t, []*datadir.Dir{s.writer, s.reader}[i%2], path, refs.Transaction{Updates: []refs.Update{{Name: name, New: id[i%3]}}})[0]
			})
		}
		racers.Wait()
		won := len(slices.DeleteFunc(slices.Clone(outcomes), func(err error) bool { return err != nil }))
		if stored := strings.Fields(s.seen(path, "tag", "--list", fmt.Sprint("r", round, "*"))); won > 1 || won != len(stored) {
			s.t.Fatalf("%v came of %v", stored, outcomes)
		}
	}
	if s.seen(path, "tag") == "" {
		s.t.Error("no round had a winner")
	}
}

// likeGit gives seeded atomic transactions to the store and to git update-ref.
func (s contract) likeGit() {
	const path = "other/random"
	work, ids := s.create(path, object.SHA1)
	ids = append(ids, object.SHA1.Zero(), object.SHA1.Zero())
	names := []refs.Name{"refs/t/a", "refs/t/a/b", "refs/t/a/c", "refs/t/a/b/c", "refs/t/a-b", "refs/t/a0", "refs/t/d"}
	random, values, landed := rand.New(rand.NewPCG(9, 9)), map[refs.Name]object.ID{}, 0
	for step := range 60 {
		tx, script := refs.Transaction{Atomic: true}, ""
		for _, at := range random.Perm(len(names))[:1+random.IntN(2)] {
			u := refs.Update{Name: names[at], Old: values[names[at]], New: ids[random.IntN(len(ids))]}
			if random.IntN(8) == 0 || u.Old.IsZero() && u.New.IsZero() {
				u.Old = ids[random.IntN(3)]
			}
			tx.Updates, script = append(tx.Updates, u), script+fmt.Sprintln("update", u.Name, u.New, u.Old)
		}
		oracle := work.Command("update-ref", "--stdin")
		oracle.Stdin = strings.NewReader(script)
		want, got := oracle.Run(), errors.Join(commitVia(s.t, s.writer, path, tx)...)
		if (want == nil) != (got == nil) {
			s.t.Fatalf("step %d: git gave %v and the store %v for\n%s", step, want, got, script)
		}
		for _, u := range tx.Updates {
			if got == nil {
				values[u.Name], landed = u.New, landed+1
			}
		}
		if step%6 == 5 && s.seen(path, "for-each-ref") != work.Git("for-each-ref") {
			s.t.Fatalf("after step %d:\n%s\nbut git has\n%s", step, s.seen(path, "for-each-ref"), work.Git("for-each-ref"))
		}
	}
	if landed < 20 {
		s.t.Errorf("only %d updates landed", landed)
	}
}

func (s contract) lfs() {
	ctx, file := s.t.Context(), filepath.Join(s.writer.Path, "upload")
	s.check(os.WriteFile(file, []byte("0123456789"), 0o600))
	s.check(s.writer.Store.LFSContent().Put(ctx, "ab/key", file))
	content, err := s.reader.Store.LFSContent().Open(ctx, "ab/key")
	s.check(err)
	defer content.Close()
	for _, from := range []int64{4, 10, 0} {
		_, err := content.Seek(from-10, io.SeekEnd)
		s.check(err)
		if got, err := io.ReadAll(content); err != nil || string(got) != "0123456789"[from:] {
			s.t.Errorf("from %d: %q, %v", from, got, err)
		}
	}
	s.check(errors.Join(s.writer.Store.LFSContent().Delete(ctx, "ab/key"), s.writer.Store.LFSContent().Delete(ctx, "ab/key")))
	_, err = s.reader.Store.LFSContent().Open(ctx, "ab/key")
	s.expect(err, fs.ErrNotExist)
}
