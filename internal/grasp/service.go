// Package grasp hosts Git repositories for Nostr (GRASP-01, NIP-34). A push needs no login: it
// lands because a maintainer's signed state event already names its result.
//
// The database is authoritative. An event is stored first, as held if it needs Git data; settle then
// updates the repositories and the events' statuses to match. Events, pushes and the sweep
// all end in settle, which is safe to repeat, so a crash at any point leaves only work to redo.
package grasp

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/lru"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/nostr"
	"packd/internal/records/database"
	"packd/internal/records/quota"
	"packd/internal/store"
)

// Peers are the other nodes that share the database.
type Peers interface {
	// Lock keeps them from taking the same key.
	Lock(ctx context.Context, key string) (unlock func(), err error)
	// NotifyStored has each of them call [Service.OnStored].
	NotifyStored(context.Context, nostr.ID)
	// NotifyEphemeral has each of them call [Service.OnEphemeral].
	NotifyEphemeral(context.Context, *nostr.Event)
}

// Options say where a Service runs.
type Options struct {
	URL      config.PublicURL
	DB       *database.DB
	Repos    store.Store
	Gates    gate.Gate            // the server's other gates, which judge a push after GRASP
	Settings func() *config.Grasp // as they are now
	Log      *slog.Logger
	Now      func() time.Time
	Peers    Peers // nil on one machine
}

// Service is the relay, and the gate of the repositories that its events describe.
type Service struct {
	Options
	origin origin
	store  *nostr.Store
	relay  *nostr.Relay
	locks  keyedLocks
	claims *quota.Claims

	projects *lru.Cache[revision, *project]
	parsed   *lru.Cache[nostr.ID, parsedEvent]

	mu          sync.Mutex
	pushes      map[*admission]bool // between Authorize and Finished
	uploadRates map[ident.Repo]*nostr.Bucket
}

const cacheBudget = int64(64 * limits.MiB)

// New needs Schema. Give pushes to Gate, put Wrap before the HTTP handler, and call Sweep after each SweepInterval.
func New(options Options) (*Service, error) {
	origin, err := parseOrigin(options.URL)
	if err != nil {
		return nil, err
	}
	s := &Service{
		Options:     options,
		origin:      origin,
		claims:      quota.New(options.DB),
		store:       nostr.NewStore(options.DB),
		projects:    lru.New[revision, *project](cacheBudget),
		parsed:      lru.New[nostr.ID, parsedEvent](cacheBudget),
		pushes:      map[*admission]bool{},
		uploadRates: map[ident.Repo]*nostr.Bucket{},
	}
	s.relay = nostr.NewRelay(nostr.RelayOptions{Store: s.store, Accept: s.accept, Limits: s.relayLimits, Now: s.Now, Log: s.Log})
	return s, nil
}

// Gate is the server's whole gate. GRASP comes first, since it names the pusher for the others.
func (s *Service) Gate() gate.Gate { return gate.Chain{s, s.Gates} }

// Close ends the relay's connections.
func (s *Service) Close() { s.relay.Close() }

// OnStored passes an event that another node has begun to serve on to this node's subscribers.
// Caches need no notice: they check their revision in the database on each use.
func (s *Service) OnStored(ctx context.Context, id nostr.ID) error {
	entry, err := s.store.Get(ctx, id)
	if entry.Event != nil && entry.Status == served {
		s.relay.Broadcast(entry.Event)
	}
	return err
}

// OnEphemeral gives this node's subscribers an ephemeral event that another node accepted.
func (s *Service) OnEphemeral(e *nostr.Event) { s.relay.Broadcast(e) }

func (s *Service) relayLimits() nostr.Limits {
	settings := s.Settings()
	return nostr.Limits{
		EventSize:         settings.EventSize,
		MessageSize:       max(5*limits.MiB, 2*settings.EventSize),
		Backlog:           max(4*limits.MiB, 4*settings.EventSize),
		Results:           10_000,
		Subscriptions:     settings.Subscriptions,
		SearchTime:        2 * time.Second,
		EventsPerMinute:   settings.EventsPerMinute,
		QueriesPerMinute:  settings.QueriesPerMinute,
		MessagesPerMinute: max(6000, settings.EventsPerMinute+2*settings.QueriesPerMinute),
	}
}

func (s *Service) blocked(key nostr.PubKey) bool {
	return slices.Contains(s.Settings().Block, config.Npub(key))
}

func (s *Service) mayOwn(key nostr.PubKey) bool {
	allow := s.Settings().Allow
	return allow == nil || slices.Contains(allow, config.Npub(key))
}
