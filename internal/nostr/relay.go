package nostr

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
)

// RelayOptions are all required.
type RelayOptions struct {
	Store *Store // answers queries
	// Accept decides on a verified event. If it takes the event, it stores it and calls
	// [Relay.Broadcast]; all of that is done when it returns, since clients act on the OK at once.
	Accept func(context.Context, *Event) (Verdict, error)
	Limits func() Limits // asked once for each connection
	Now    func() time.Time
	Log    *slog.Logger
}

// Relay speaks NIP-01 to clients over WebSocket.
type Relay struct {
	options RelayOptions
	feed    feed

	ctx    context.Context // ends when the relay closes
	cancel context.CancelFunc
	mu     sync.Mutex // orders the start of a connection with Close
	open   sync.WaitGroup
}

// NewRelay returns a relay with no connections.
func NewRelay(options RelayOptions) *Relay {
	ctx, cancel := context.WithCancel(context.Background())
	return &Relay{
		options: options,
		feed:    feed{byPrimary: map[term]map[*plan]*subscription{}},
		ctx:     ctx,
		cancel:  cancel,
	}
}

// ServeHTTP upgrades the request and serves the connection until it ends.
func (r *Relay) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if !r.addConnection() {
		http.Error(w, "error: the relay is shutting down", http.StatusServiceUnavailable)
		return
	}
	defer r.open.Done()
	if err := admit(request.Context()); err != nil {
		observe.From(request.Context()).Refuse(err)
		w.Header().Set("Retry-After", "5")
		http.Error(w, "error: "+err.Error(), http.StatusServiceUnavailable)
		return
	}
	socket, err := acceptSocket(w, request)
	if err != nil {
		return // Accept has answered
	}
	cause := serveConnection(request.Context(), r, socket)
	if limits.IsBusy(cause) || errors.As(cause, new(dismissal)) {
		observe.From(request.Context()).Refuse(cause)
	}
}

// socketMemory is for a connection's buffers and goroutines.
const socketMemory = 32 * limits.KiB

func admit(ctx context.Context) error {
	if err := throttle.Admit(ctx, ident.Anonymous); err != nil {
		return err
	}
	_, err := throttle.Reserve(ctx, socketMemory+usualBacklog)
	return err
}

func (r *Relay) addConnection() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.open.Add(1)
	return true
}

// Broadcast queues an event for the subscriptions that it matches. It never waits for a reader.
func (r *Relay) Broadcast(e *Event) {
	item := &liveItem{e.ID, e.json()}
	for sub := range r.feed.matching(e) {
		sub.outbox.add(sub, item)
	}
}

// Close ends every connection, and waits for the events that are being handled.
func (r *Relay) Close() {
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.open.Wait()
}
