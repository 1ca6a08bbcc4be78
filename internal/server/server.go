// Package server puts the parts of packd together, and runs its listeners and background jobs.
package server

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/lru"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/gates/policy"
	"packd/internal/git/fetch"
	"packd/internal/git/fsck"
	"packd/internal/git/gate"
	"packd/internal/grasp"
	"packd/internal/host"
	"packd/internal/store"
)

// Options are what `packd serve`, or an embedding program, asks for.
type Options struct {
	Dir      string
	Config   *config.Live
	Settings config.Server // the [server] table, with flags applied
	Grasp    bool
	Log      *slog.Logger
	Welcome  io.Writer // takes the first run's instructions; if nil, no admin is made

	Gate gate.Gate        // if set, judges each push after all other gates
	Now  func() time.Time // GRASP's clock; nil is the real one
}

// Server is a configured server.
type Server struct {
	Data  *datadir.Dir
	Host  *host.Host
	Grasp *grasp.Service // nil unless it is on

	addresses   *addresses
	welcome     io.Writer
	connections *throttle.Connections
	routes      routes
	jobs        []job
	closers     closers
	stuck       atomic.Bool // some work did not stop, and may still use what Close would release
}

// closers are run from the last to the first.
type closers []func() error

func (c closers) close() (err error) {
	for _, closer := range slices.Backward(c) {
		err = errors.Join(err, closer())
	}
	return err
}

// builder collects what the parts of a server need run and closed, while they are made.
type builder struct {
	Options
	data      *datadir.Dir
	addresses *addresses
	jobs      []job
	closers   closers
}

// New sets a server up without opening any port. Close it.
func New(ctx context.Context, opts Options) (*Server, error) {
	data, err := datadir.Open(ctx, opts.Dir, opts.Config, opts.Log)
	if err != nil {
		return nil, err
	}
	b := &builder{Options: opts, data: data, addresses: newAddresses(opts.Settings, opts.Config), closers: closers{data.Close}}
	s, err := b.build(ctx)
	if err != nil {
		return nil, errors.Join(err, b.closers.close())
	}
	return s, nil
}

func (b *builder) build(ctx context.Context) (*Server, error) {
	checks, err := b.startStore(ctx)
	if err != nil {
		return nil, err
	}
	bounds := b.Config.Current().Limits
	spoolDir := filepath.Join(b.data.Path, "tmp")
	if err := os.MkdirAll(spoolDir, 0o700); err != nil {
		return nil, fmt.Errorf("make the directory for temporary files: %w", err)
	}
	scheduler, connections := throttle.NewScheduler(bounds, spoolDir), throttle.NewConnections(bounds)
	policyGate := &policy.Gate{Config: b.Config, Log: b.Log, URL: b.addresses.nodeURL}
	gates, err := b.gates(ctx, policyGate, b.scheduleMaintenance(scheduler))
	if err != nil {
		return nil, err
	}
	relay, err := b.grasp(ctx, gates)
	if err != nil {
		return nil, err
	}
	h, err := b.host(ctx, gates, relay, scheduler, b.caches(spoolDir), newObserver(b.Log, connections, scheduler))
	if err != nil {
		return nil, err
	}
	routes, err := b.routes(ctx, h, relay, policyGate, health{checks, b.Log, new(atomic.Int32)})
	if err != nil {
		return nil, err
	}
	b.scheduleCleanUp()
	b.jobs = append(b.jobs, b.data.LogForeignHooks)
	return &Server{
		Data: b.data, Host: h, Grasp: relay, addresses: b.addresses, welcome: b.Welcome,
		connections: connections, routes: routes, jobs: b.jobs, closers: b.closers,
	}, nil
}

// startStore returns the conditions of the server's health.
func (b *builder) startStore(ctx context.Context) ([]store.Check, error) {
	hasUsers, err := b.data.Accounts.HasUsers(ctx)
	if err != nil {
		return nil, fmt.Errorf("look for users: %w", err)
	}
	service, err := b.data.Store.Start(ctx, store.StartOptions{HasUsers: hasUsers, HooksDirIsSet: b.Config.Current().Hooks.Dir != ""})
	if err != nil {
		return nil, err
	}
	b.every(service.SweepInterval, "clear up the store", service.Sweep)
	database := store.Check{Name: "database", Run: func(ctx context.Context) error {
		return b.data.DB.QueryRowContext(ctx, `SELECT count(*) FROM schema_versions`).Scan(new(int))
	}}
	return append([]store.Check{database}, service.Checks...), nil
}

func (b *builder) host(ctx context.Context, gates gate.Gate, relay *grasp.Service, scheduler *throttle.Scheduler, cache *fetch.Cache, observer *observe.Observer) (*host.Host, error) {
	// The seed is in the database, so that a nonce holds across a restart and on every node.
	seed, err := b.data.DB.Secret(ctx, "cert-nonce-seed", func() ([]byte, error) { return []byte(rand.Text()), nil })
	if err != nil {
		return nil, err
	}
	options := host.Options{
		Store: b.data.Store, Catalog: b.data.Catalog, Accounts: b.data.Accounts, Markers: b.data.Markers(),
		Observer: observer, Limits: b.Config.Current().Limits, Scheduler: scheduler,
		Gate: gates, NonceSeed: string(seed), FetchCache: cache,
		Fsck: func() fsck.Levels { return b.Config.Current().Fsck.Levels() },
	}
	if relay != nil {
		options.Gate = relay.Gate()
		options.NostrRepos = relay.Serves
	}
	return host.New(options), nil
}

// fullCaches is what all caches take together if memory is plentiful. docs/architecture.md lists them.
const fullCaches = 416 * limits.MiB

// caches fits all caches into their part of limits.memory, and returns the one for fetches.
func (b *builder) caches(spoolDir string) *fetch.Cache {
	scale := min(float64(b.Config.Current().Limits.CacheMemory())/float64(fullCaches), 1)
	lru.SetScale(scale)
	cache := fetch.NewCache(fetch.CacheOptions{Dir: spoolDir, Memory: limits.Bytes(scale * float64(fetch.DefaultCacheMemory))})
	b.closers = append(b.closers, func() error {
		cache.Close()
		return nil
	})
	return cache
}

// Close releases everything.
func (s *Server) Close() error {
	if s.stuck.Load() {
		return nil
	}
	return s.closers.close()
}
