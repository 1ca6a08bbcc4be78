package pushlog

import (
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/recordstest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// attempt has so many commands, of which the last ones are refused.
func attempt(path ident.Repo, commands, refused int) *gate.Push {
	p := &gate.Push{Caller: gate.Caller{RepoID: ident.RepoID(path), Repo: path, User: "alice"}}
	for i := range commands {
		c := gate.NewCommand(gate.Update{Ref: refs.Name(fmt.Sprint("refs/heads/\xff\x00", i))})
		p.Commands = append(p.Commands, c)
		if i >= commands-refused {
			c.Refuse("no", "Do not.")
		} else {
			c.Done()
		}
	}
	return p
}

func TestLog(t *testing.T) {
	t.Run("SQLite", func(t *testing.T) {
		db := must(database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "db")))
		db.SetMaxOpenConns(1)
		testLog(t, db)
		var level int
		if err := db.QueryRow(`PRAGMA synchronous`).Scan(&level); err != nil || level != 2 {
			t.Errorf("other writes now sync at level %d: %v", level, err)
		}
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		testLog(t, must(database.OpenPostgres(t.Context(), enginetest.New(t).Postgres())))
	})
}

func testLog(t *testing.T, db *database.DB) {
	t.Cleanup(func() { db.Close() })
	ctx, start := t.Context(), time.Now()
	recordstest.Migrate(t, db, Schema)
	a, b := recordstest.AddRepo(t, db, "a"), recordstest.AddRepo(t, db, "b")
	log, repos := New(db, slog.Default()), catalog.New(db)
	for _, p := range []*gate.Push{attempt("a", 1, 0), attempt("b", 1, 0), attempt("a", 1, 1), attempt("a", 1000, 1)} {
		log.Finished(ctx, p)
	}
	expect := func(q Query, want string) {
		t.Helper()
		got := ""
		for _, e := range must(log.List(ctx, q)) {
			got += fmt.Sprintf("%s:%s ", e.Repo, e.Verdict)
		}
		if got != want {
			t.Errorf("%+v: got %q, want %q", q, got, want)
		}
	}
	newest := must(log.List(ctx, Query{Limit: 1}))[0]
	if len(newest.Refs) != maxRefs || newest.MoreRefs != 1000-maxRefs || newest.Refs[0].Advice != "Do not." {
		t.Errorf("%d refs and %d more, first %+v", len(newest.Refs), newest.MoreRefs, newest.Refs[0])
	}
	expect(Query{Repo: "a", Before: newest.Serial, Limit: 9}, "a:refused a:accepted ")
	expect(Query{User: "alice", Refused: true, Limit: 9}, "a:partial a:refused ")

	counts := must(log.Counts(ctx, "a", start.Add(-36*time.Hour), 24*time.Hour, 3))
	if counts[1].Accepted != 1 || counts[1].Refused != 2 || counts[0].Refused+counts[2].Refused != 0 {
		t.Errorf("counts: %v", counts)
	}
	if err := errors.Join(repos.Move(ctx, a, "c"), repos.Delete(ctx, b, nil), log.Prune(ctx, start.Add(-time.Hour))); err != nil {
		t.Fatal(err)
	}
	expect(Query{Limit: 9}, "c:partial c:refused c:accepted ")
	if err := log.Prune(ctx, time.Now().Add(time.Hour)); err != nil {
		t.Fatal(err)
	}
	expect(Query{Limit: 9}, "")
}

func BenchmarkFinished(b *testing.B) {
	db := must(database.OpenSQLite(b.Context(), filepath.Join(b.TempDir(), "db")))
	defer db.Close()
	recordstest.Migrate(b, db, Schema)
	recordstest.AddRepo(b, db, "team/app")
	log, p := New(db, slog.Default()), attempt("team/app", 1, 0)
	for b.Loop() {
		log.Finished(b.Context(), p)
	}
}
