package grasp_test

import (
	"bytes"
	"database/sql"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/nostr"
	"packd/internal/store"
	"packd/internal/testkit/nostrtest"
)

const (
	storedEvents  = 100_000
	issuesPerRepo = 100
	repliesEach   = 4
	subscribers   = 1000
)

// BenchmarkBusyServer measures one repository, which has two maintainers and 500 events, among 200 like it.
func BenchmarkBusyServer(b *testing.B) {
	w := startWorld(b, "", "[grasp]", "events_per_minute = 100000000", "queries_per_minute = 100000000")
	w.host(alice, bob)
	w.accept(w.announcement(bob, alice))
	w.hold(w.state(bob, "main", c2))
	issues := `["` + strings.Join(w.fill(), `","`) + `"]`

	b.Run("Authorize", func(b *testing.B) { benchmarkAuthorize(b, w, func() {}) })
	b.Run("AuthorizeAfterAnEvent", func(b *testing.B) {
		benchmarkAuthorize(b, w, func() {
			b.StopTimer()
			defer b.StartTimer()
			w.answer(w.state(bob, "main", c2), true, "purgatory:")
		})
	})
	for _, query := range []struct {
		name, filter string
		results      int
	}{
		{"Repository", `{"kinds":[30617,30618],"#d":["app"]}`, 3},
		{"Issues", `{"kinds":[1617,1618,1621,5],"#a":["` + coordinate(alice) + `"]}`, issuesPerRepo},
		{"Threads", `{"kinds":[1111,1630,1631],"#E":` + issues + `}`, issuesPerRepo * repliesEach},
		{"Latest", `{"kinds":[1621,1111],"limit":100}`, 100},
	} {
		b.Run("REQ/"+query.name, func(b *testing.B) {
			c := nostrtest.Dial(b, w.url)
			for b.Loop() {
				c.Send(`["REQ","q",` + query.filter + `]`)
				if got := countUntilEOSE(b, c); got != query.results {
					b.Fatalf("%d results, want %d", got, query.results)
				}
			}
		})
	}
	b.Run("Publish", func(b *testing.B) { benchmarkPublish(b, w, 0) })
	b.Run(fmt.Sprint("PublishTo", subscribers), func(b *testing.B) { benchmarkPublish(b, w, subscribers) })
}

// fill stores issues and replies, unsigned since the store does not check, and returns the ids of alice's issues.
func (w *world) fill() (issues []string) {
	ctx := w.t.Context()
	store := nostr.NewStore(w.server.Data.DB)
	w.check(w.server.Data.DB.Transact(ctx, func(tx *sql.Tx) error {
		const repos = storedEvents / issuesPerRepo / (1 + repliesEach)
		// A large page cache while filling, and SQLite's usual one while measuring.
		if _, err := tx.ExecContext(ctx, `PRAGMA cache_size = -500000`); err != nil {
			return err
		}
		var issue string
		for i := range storedEvents {
			thread := i / (1 + repliesEach)
			address := coordinate(alice) + strings.Repeat("x", thread%repos)
			e := &nostr.Event{PubKey: nostr.PubKey{byte(i), byte(i>>8) % 4}, CreatedAt: nostr.Time(i), Content: strings.Repeat("text ", 100)}
			if i%(1+repliesEach) > 0 {
				e.Kind, e.Tags = 1111, []tag{{"E", issue}, {"e", issue}, {"K", "1621"}, {"k", "1621"}, {"p", alice.String()}}
				e.ID = e.Hash()
			} else {
				e.Kind, e.Tags = 1621, []tag{{"a", address}, {"p", alice.String()}, {"subject", "An issue"}}
				e.ID = e.Hash()
				issue = e.ID.String()
				if thread%repos == 0 {
					issues = append(issues, issue)
				}
			}
			if err := store.Add(ctx, tx, e, nostr.Placement{}); err != nil {
				return err
			}
		}
		_, err := tx.ExecContext(ctx, `PRAGMA cache_size = -2000`)
		return err
	}))
	return issues
}

func benchmarkAuthorize(b *testing.B, w *world, before func()) {
	path := pathOf(alice)
	r, err := store.Open(b.Context(), w.server.Data.Store, path)
	w.check(err)
	defer r.Close()
	view, err := r.Snapshot()
	w.check(err)
	defer view.Close()
	update := gate.Update{Ref: "refs/heads/main"}
	update.Old, _ = object.ParseID(c1)
	update.New, _ = object.ParseID(c2)
	for b.Loop() {
		before()
		p := &gate.Push{Caller: gate.Caller{Repo: path, Protocol: ident.HTTP}, View: view, Messages: io.Discard}
		p.Commands = []*gate.Command{gate.NewCommand(update)}
		if err := w.service.Authorize(b.Context(), p); err != nil || !p.Alive() || string(p.User) != bob.Npub() {
			b.Fatalf("not authorised: %v, %v", err, p.Commands[0].Refusal())
		}
		w.service.Finished(b.Context(), p)
	}
}

func countUntilEOSE(b *testing.B, c *nostrtest.Client) (events int) {
	for {
		_, data, err := c.Socket.Read(b.Context())
		switch {
		case bytes.HasPrefix(data, []byte(`["EOSE"`)):
			return events
		case !bytes.HasPrefix(data, []byte(`["EVENT"`)):
			b.Fatalf("%s, %v", data, err)
		}
		events++
	}
}

// benchmarkPublish times an issue from its sending until its author has the OK and every subscriber has it.
func benchmarkPublish(b *testing.B, w *world, listeners int) {
	var heard sync.WaitGroup
	for range listeners {
		c := nostrtest.Dial(b, w.url)
		c.Subscribe("live", `{"#a":["`+coordinate(alice)+`"],"limit":0}`)
		go func() {
			for {
				if _, _, err := c.Socket.Read(b.Context()); err != nil {
					return
				}
				heard.Done()
			}
		}()
	}
	for b.Loop() {
		b.StopTimer()
		issue := carol.Sign(1621, w.signed, fmt.Sprint(issueNumber.Add(1)), tag{"a", coordinate(alice)})
		b.StartTimer()
		heard.Add(listeners)
		w.answer(issue, true, "")
		heard.Wait()
	}
}

var issueNumber atomic.Int64
