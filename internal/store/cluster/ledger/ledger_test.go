package ledger

import (
	"database/sql"
	"errors"
	"io/fs"
	"slices"
	"testing"
	"time"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/records/database"
	"packd/internal/store/cluster/bucket"
	"packd/internal/testkit/enginetest"
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns a ledger with one empty repository.
func open(t *testing.T, space enginetest.Space) (*Ledger, ident.RepoID) {
	db := must(database.OpenPostgres(t.Context(), space.Postgres()))(t)
	defer db.Close()
	check(t, db.Migrate(t.Context(), Schema))
	l := must(Open(t.Context(), config.PostgresURL(space.Postgres())))(t)
	t.Cleanup(l.Close)
	id := ident.NewRepoID()
	check(t, must(l.Create(t.Context(), id, object.SHA1, nil))(t).Commit(t.Context()))
	return l, id
}

var someID = object.SHA1.EmptyTree()

func TestCommitWithoutAnAnswer(t *testing.T) {
	space, link, _ := enginetest.New(t).Linked(t)
	t.Parallel()
	l, id := open(t, space)
	commit := func(name refs.Name) error {
		tx := must(l.Lock(t.Context(), id, nil, nil))(t)
		tx.Set(Ref{Name: name, ID: someID})
		return tx.Commit(t.Context())
	}
	has := func(name refs.Name) bool {
		return slices.ContainsFunc(must(l.Read(t.Context(), id, 0))(t).Refs, func(r Ref) bool { return r.Name == name })
	}

	// The commit arrives, and only the answer is lost.
	link.Catch("refs/heads/arrived", func(deliver func()) {
		link.Cut()
		deliver()
		link.Mend()
	})
	// The question may still overtake the commit, so either answer is right, if it is true.
	if err := commit("refs/heads/arrived"); errors.Is(err, ErrUnknown) || has("refs/heads/arrived") != (err == nil) {
		t.Errorf("a commit whose answer was lost gave %v, and landed: %v", err, has("refs/heads/arrived"))
	}

	// The commit is held up in the network until its node has called it failed.
	refused, delivered := make(chan struct{}), make(chan struct{})
	link.Catch("refs/heads/late", func(deliver func()) {
		<-refused
		deliver()
		close(delivered)
	})
	if err := commit("refs/heads/late"); err == nil || errors.Is(err, ErrUnknown) {
		t.Errorf("a commit that never arrived gave %v", err)
	}
	close(refused)
	<-delivered
	if has("refs/heads/late") {
		t.Error("a commit landed after it was reported as failed")
	}
}

func TestLateCommitSeesTombstone(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	l, id := open(t, space)
	ctx := t.Context()
	files := []File{{Name: "pack/kept.pack"}, {Name: "pack/slow.pack"}}
	check(t, l.RecordUploads(ctx, id, files))
	check(t, must(l.Lock(ctx, id, files[:1], nil))(t).Commit(ctx))

	var removed []bucket.Key
	sweep := func(wait Retention) {
		check(t, l.Sweep(ctx, wait, func(keys []bucket.Key) error {
			removed = append(removed, keys...)
			return nil
		}))
	}
	sweep(Retention{Upload: time.Hour})
	if len(removed) != 0 {
		t.Fatalf("a running upload was swept: %v", removed)
	}
	// The first sweep leaves a tombstone, and the second forgets even that.
	for _, want := range [][]bucket.Key{{files[1].Key}, {files[1].Key, files[1].Key}} {
		sweep(Retention{})
		if !slices.Equal(removed, want) {
			t.Fatalf("removed %v, want %v", removed, want)
		}
		if _, err := l.Lock(ctx, id, files[1:], nil); !errors.Is(err, ErrTombstone) {
			t.Fatalf("the late commit gave %v", err)
		}
	}
	if live := must(l.Read(ctx, id, 0))(t).Files; len(live) != 1 || live[0].Key != files[0].Key {
		t.Errorf("live files: %v", live)
	}

	db := must(database.OpenPostgres(ctx, l.pool.Config().ConnString()))(t)
	defer db.Close()
	check(t, db.Transact(ctx, func(tx *sql.Tx) error { return Delete(ctx, tx, id) }))
	sweep(Retention{})
	if !slices.Contains(removed, files[0].Key) {
		t.Error("a removed repository's file stays in the bucket")
	}
	if _, err := l.Lock(ctx, id, nil, nil); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a commit to a removed repository gave %v", err)
	}
}

func TestReadersHearOfDeletions(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	l, id := open(t, space)
	ctx := t.Context()
	change := func(edit func(*Tx)) Seq {
		tx := must(l.Lock(ctx, id, nil, nil))(t)
		edit(tx)
		check(t, tx.Commit(ctx))
		return tx.Seq + 1
	}
	before := change(func(tx *Tx) {
		tx.Set(Ref{Name: "refs/heads/gone", ID: someID})
		tx.Set(Ref{Name: "refs/heads/kept", ID: someID})
	})
	change(func(tx *Tx) { tx.Set(Ref{Name: "refs/heads/gone"}) })
	change(func(tx *Tx) { tx.Retire(nil, false) })
	if s := must(l.Read(ctx, id, before))(t); s.AllRefs || len(s.Refs) != 1 || s.Refs[0].Exists() || s.Settings != nil {
		t.Errorf("a little behind: %+v", s)
	}
	last := change(func(tx *Tx) { tx.Retire(nil, false) })
	for _, known := range []Seq{0, before, last + 1} {
		if s := must(l.Read(ctx, id, known))(t); !s.AllRefs || len(s.Refs) != 1 || s.Refs[0].Name != "refs/heads/kept" {
			t.Errorf("from seq %d: %+v", known, s)
		}
	}
}
