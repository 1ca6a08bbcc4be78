package webhook

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/object"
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

func land(t *testing.T, o *Outbox, id gate.ID) {
	c := gate.NewCommand(gate.Update{Ref: "refs/heads/main", New: object.SHA1.EmptyTree()})
	p := &gate.Push{ID: id, Commands: []*gate.Command{c}}
	if err := o.stage(t.Context(), p); err != nil {
		t.Fatal(err)
	}
	c.Done()
	o.Finished(t.Context(), p)
}

func TestOutbox(t *testing.T) {
	t.Run("SQLite", func(t *testing.T) {
		testOutbox(t, must(database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "db"))))
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		testOutbox(t, must(database.OpenPostgres(t.Context(), enginetest.New(t).Postgres())))
	})
}

func testOutbox(t *testing.T, db *database.DB) {
	defer db.Close()
	recordstest.Migrate(t, db, Schema)
	var calls atomic.Int32
	var down atomic.Bool
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		calls.Add(1)
		if down.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	defer receiver.Close()
	cfg := must(config.Parse("packd.toml", fmt.Appendf(nil, "[[webhook]]\nurl = %q\nsecret = 'whsec_AAAA'\ntimeout = '5m'", receiver.URL)))
	now := time.Now()
	var nodes [4]*Outbox
	for i := range nodes {
		nodes[i] = New(Options{DB: db, Config: config.Fixed(cfg), Log: slog.New(slog.DiscardHandler)})
		nodes[i].now = func() time.Time { return now }
	}
	expectAfter := func(pause time.Duration, want int32) {
		t.Helper()
		now = now.Add(pause)
		var group sync.WaitGroup
		for _, node := range nodes {
			group.Go(func() {
				if err := errors.Join(node.expire(t.Context()), node.drain(t.Context(), cfg.Webhooks[0].URL)); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		if calls.Load() != want {
			t.Fatalf("after %s: %d calls, want %d", pause, calls.Load(), want)
		}
		calls.Store(0)
	}

	for i := range 20 {
		land(t, nodes[i%len(nodes)], gate.ID(fmt.Sprint(i)))
	}
	expectAfter(0, 20) // each once, though the nodes race
	expectAfter(time.Hour, 0)

	down.Store(true)
	land(t, nodes[0], "retried")
	expectAfter(0, 1)
	for pause := firstRetry; pause < maxRetry; pause *= 2 {
		expectAfter(pause/2, 0)
		expectAfter(pause/2, 1)
	}
	expectAfter(maxRetry, 1)
	expectAfter(giveUpAfter, 0)

	// A node claims a message and dies.
	down.Store(false)
	land(t, nodes[0], "orphaned")
	if rows := must(database.Collect(t.Context(), db, scanMessage, selectMessages)); !must(nodes[0].reschedule(t.Context(), &rows[0], time.Minute)) {
		t.Fatal("could not claim the message")
	}
	expectAfter(time.Second, 0)
	expectAfter(time.Minute, 1)
}
