// Package host serves repositories to callers. It takes a path and a caller, checks access, and
// runs a service. Every transport, the web pages and LFS go through it.
package host

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/git/fetch"
	"packd/internal/git/fsck"
	"packd/internal/git/gate"
	"packd/internal/records/account"
	"packd/internal/records/catalog"
	"packd/internal/store"
)

// Options are what a Host is made of.
type Options struct {
	Store    store.Store
	Catalog  *catalog.Catalog
	Accounts *account.Store
	Observer *observe.Observer
	Limits   limits.Limits // as at the start; an open repository has the current ones
	// Scheduler shares out memory and time. Transports begin a job for each request.
	Scheduler *throttle.Scheduler
	Markers   Markers

	// Gate judges every push, after the caller's grants.
	Gate gate.Gate
	// Fsck, if set, returns the server's present levels of checks.
	Fsck func() fsck.Levels
	// NonceSeed, if set, turns signed pushes on.
	NonceSeed string
	// NostrRepos, if set, says which paths under Nostr keys are served. Everyone may read those
	// and start a push, which Gate alone decides. All others do not exist.
	NostrRepos func(context.Context, ident.Repo) (bool, error)
	// FetchCache, if set, shares identical fetches.
	FetchCache *fetch.Cache
}

// Host serves the repositories of one server.
type Host struct {
	Options
	logins      *throttle.Logins
	firstPushes firstPushes
}

// New returns a Host.
func New(opts Options) *Host { return &Host{Options: opts, logins: throttle.NewLogins(opts.Limits)} }
