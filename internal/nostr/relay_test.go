package nostr_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/nostr"
	"packd/internal/records/database"
	"packd/internal/testkit/nostrtest"
)

// openRelay takes every event.
type openRelay struct {
	*nostr.Relay
	url       string
	scheduler *throttle.Scheduler
	ended     chan struct{} // gets one for each connection
	now       atomic.Int64
}

var clientAddress = netip.MustParseAddr("10.0.0.1")

func startRelay(t *testing.T, adjust func(*nostr.Limits)) *openRelay {
	t.Parallel()
	db, err := database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), database.FileName))
	if err != nil {
		t.Fatal(err)
	}
	if err := db.Migrate(t.Context(), nostr.Schema); err != nil {
		t.Fatal(err)
	}
	store := nostr.NewStore(db)
	r, bounds := &openRelay{ended: make(chan struct{}, 100)}, nostr.Limits{
		EventSize: 192 * limits.KiB, MessageSize: limits.MiB, Backlog: limits.MiB, Results: 100, Subscriptions: 100,
		EventsPerMinute: 100, QueriesPerMinute: 100, MessagesPerMinute: 200, SearchTime: time.Hour,
	}
	if adjust != nil {
		adjust(&bounds)
	}
	r.Relay = nostr.NewRelay(nostr.RelayOptions{
		Store: store, Limits: func() nostr.Limits { return bounds }, Log: slog.New(slog.DiscardHandler),
		Now: func() time.Time { return time.Unix(r.now.Load(), 0) },
		Accept: func(ctx context.Context, e *nostr.Event) (nostr.Verdict, error) {
			if e.Content == "fail" {
				return nostr.Accepted, errors.New("private detail")
			}
			defer r.Broadcast(e)
			return nostr.Accepted, db.Transact(ctx, func(tx *sql.Tx) error { return store.Add(ctx, tx, e, nostr.Placement{}) })
		},
	})
	r.scheduler = throttle.NewScheduler(limits.Limits{Memory: limits.MinMemory, ExpensiveWait: 100}, "")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		ctx, job := r.scheduler.Begin(request.Context(), clientAddress)
		r.ServeHTTP(w, request.WithContext(ctx))
		job.End()
		r.ended <- struct{}{}
	}))
	t.Cleanup(func() { r.Close(); server.Close(); db.Close() })
	r.url = server.URL
	return r
}

func contents(events []*nostr.Event) string {
	var texts []string
	for _, e := range events {
		texts = append(texts, e.Content)
	}
	return strings.Join(texts, " ")
}

func TestStoredThenLive(t *testing.T) {
	r := startRelay(t, func(l *nostr.Limits) { l.Results = 3 })
	c := nostrtest.Dial(t, r.url)
	for i, key := range []nostrtest.Key{alice, bob, alice, bob} {
		c.Publish(key.Sign(1, nostr.Time(i), fmt.Sprint(i)))
	}
	for filters, want := range map[string]string{
		`{}`:                    "3 2 1",
		`{"limit":9}`:           "3 2 1",
		`{"limit":0}`:           "",
		`{"kinds":[2]}`:         "",
		`{"since":1,"until":2}`: "2 1",
		`{"authors":["` + alice.String() + `"]},{"limit":2}`: "3 2 0",
	} {
		if got := contents(c.Query(filters)); got != want {
			t.Errorf("%s gave %q, want %q", filters, got, want)
		}
	}
	c.Subscribe("closed", `{}`)
	c.Send(`["CLOSE","closed"]`)
	c.Subscribe("replaced", `{"kinds":[1]}`)
	c.Subscribe("replaced", `{"kinds":[2],"limit":0},{"since":7}`)
	writer := nostrtest.Dial(t, r.url)
	for _, e := range []*nostr.Event{bob.Sign(1, 5, "unwanted"), bob.Sign(2, 7, "first"), bob.Sign(2, 1, "second")} {
		writer.Publish(e)
	}
	for _, want := range []string{"first", "second"} {
		if got := c.Next(); got.Subject != "replaced" || got.Event.Content != want {
			t.Fatalf("got %+v, want %s", got, want)
		}
	}
}

func TestNoEventFallsBetweenStoredAndLive(t *testing.T) {
	r := startRelay(t, nil)
	writer := nostrtest.Dial(t, r.url)
	const events = 24
	readers, seen := []*nostrtest.Client{}, []map[string]bool{}
	for i := range events {
		reader := nostrtest.Dial(t, r.url)
		writer.Send(`["EVENT",` + jsonOf(alice.Sign(1, 1, fmt.Sprint(i))) + `]`)
		readers = append(readers, reader)
		seen = append(seen, map[string]bool{})
		for _, e := range reader.Subscribe("all", `{}`) {
			seen[i][e.Content] = true
		}
	}
	writer.Publish(alice.Sign(1, 1, "last"))
	for i, reader := range readers {
		for !seen[i]["last"] {
			seen[i][reader.Next().Event.Content] = true
		}
		if len(seen[i]) != events+1 {
			t.Errorf("reader %d saw %d events of %d", i, len(seen[i]), events+1)
		}
	}
}

func TestBadMessagesAreAnsweredAndTheSocketStaysOpen(t *testing.T) {
	c := nostrtest.Dial(t, startRelay(t, nil).url)
	event := func(e *nostr.Event) string { return `["EVENT",` + jsonOf(e) + `]` }
	for _, row := range [][2]string{
		{`{`, "NOTICE invalid:"},
		{"\xff", "NOTICE invalid:"},
		{`["REQ"]`, "NOTICE invalid:"},
		{`["NEG-OPEN","s",{},"61"]`, "NOTICE invalid: \"NEG-OPEN\" is not supported"},
		{`["EVENT",7]`, "NOTICE invalid:"},
		{`["REQ","` + strings.Repeat("s", 65) + `",{}]`, "NOTICE invalid: a subscription id"},
		{`["REQ","s"]`, "CLOSED s invalid:"},
		{`["REQ","s",null]`, "CLOSED s invalid:"},
		{`["REQ","s",{"ids":["abc"]}]`, "CLOSED s invalid: \"abc\" is not an event id"},
		{`["REQ","s",{"limit":-1}]`, "CLOSED s invalid:"},
		{`["REQ","s",{"search":"x"}]`, "CLOSED s invalid: this relay cannot filter by \"search\""},
		{`["REQ","s"` + strings.Repeat(",{}", 21) + `]`, "CLOSED s invalid: a REQ takes 1 to 20"},
		{`["REQ","s",{"kinds":[1` + strings.Repeat(",1", 20000) + `]}]`, "CLOSED s invalid: a filter takes at most"},
		{`["EVENT",{"id":"abc"}]`, "OK abc invalid:"},
		{event(alice.Sign(1, 3601, "")), "invalid: created_at"},
		{event(alice.Sign(1, 1, strings.Repeat("x", 192<<10))), "invalid: the event exceeds the limit of 192 KiB"},
		{event(alice.Sign(1, 1, "", slices.Repeat([]nostr.Tag{{"t"}}, 20001)...)), "invalid: an event may have at most"},
		{event(alice.Sign(1, 1, "fail")), "error: the server could not store the event; try again later"},
	} {
		c.Send(row[0])
		reply := c.Next()
		if got := reply.Verb + " " + reply.Subject + " " + reply.Message; reply.OK || !strings.Contains(got, row[1]) {
			t.Errorf("%.80s was answered with %s", row[0], got)
		}
	}
	if patch := alice.Sign(1617, 3600, strings.Repeat("x", 150<<10)); !c.Publish(patch).OK || len(c.Query(`{}`)) != 1 {
		t.Error("a large patch should be the one event that is stored")
	}
}

func TestRatesAndSubscriptionsAreLimited(t *testing.T) {
	r := startRelay(t, func(l *nostr.Limits) { l.EventsPerMinute, l.QueriesPerMinute, l.Subscriptions = 2, 3, 1 })
	c := nostrtest.Dial(t, r.url)
	for i, want := range []bool{true, true, false, true, false} {
		if i == 3 {
			r.now.Add(30)
		}
		if v := c.Publish(alice.Sign(1, 1, fmt.Sprint(i))); v.OK != want || !want && !strings.HasPrefix(v.Message, "rate-limited:") {
			t.Errorf("event %d: %+v", i, v)
		}
	}
	for _, row := range [][2]string{{"a", "EOSE"}, {"b", "1 subscriptions open"}, {"a", "EOSE"}, {"a", "3 REQs a minute"}} {
		c.Send(`["REQ","` + row[0] + `",{"limit":0}]`)
		if reply := c.Next(); !strings.Contains(reply.Verb+reply.Message, row[1]) {
			t.Errorf("got %+v, want %s", reply, row[1])
		}
	}
}

func TestFloodsEndTheConnection(t *testing.T) {
	r := startRelay(t, func(l *nostr.Limits) { l.MessagesPerMinute, l.MessageSize = 2, 100 })
	for want, messages := range map[websocket.StatusCode][]string{
		websocket.StatusPolicyViolation: slices.Repeat([]string{`["CLOSE","s"]`}, 3),
		websocket.StatusMessageTooBig:   {strings.Repeat(" ", 200)},
	} {
		c := nostrtest.Dial(t, r.url)
		for _, message := range messages {
			c.Send(message)
		}
		if _, _, err := c.Socket.Read(t.Context()); websocket.CloseStatus(err) != want {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestSlowReaderIsDroppedAndHoldsNobodyUp(t *testing.T) {
	r := startRelay(t, func(l *nostr.Limits) { l.Backlog = 256 * limits.KiB })
	slow, quick := nostrtest.Dial(t, r.url), nostrtest.Dial(t, r.url)
	const subscriptions, events = 100, 8 // together far more than sockets buffer
	for i := range subscriptions {
		slow.Subscribe(fmt.Sprint(i), `{}`)
	}
	quick.Subscribe("all", `{}`)
	for i := range events {
		e := alice.Sign(1, nostr.Time(i), strings.Repeat("x", 100<<10))
		r.Broadcast(e)
		if quick.Next().Event.ID != e.ID {
			t.Fatalf("the quick reader missed event %d", i)
		}
	}
	for range subscriptions * events {
		if _, _, err := slow.Socket.Read(t.Context()); err != nil {
			return
		}
	}
	t.Error("the slow reader was kept")
}

func TestCloseEndsConnections(t *testing.T) {
	r := startRelay(t, nil)
	c := nostrtest.Dial(t, r.url)
	c.Subscribe("all", `{}`)
	r.Close()
	if _, _, err := c.Socket.Read(t.Context()); err == nil {
		t.Error("the connection outlived the relay")
	}
}
