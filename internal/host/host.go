// Package host serves the repositories of a data directory. It takes a path and a caller, checks
// access, and runs a service. Every transport, the web pages and LFS go through it.
package host

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/git/fetch"
	"packd/internal/git/gate"
	"packd/internal/git/push"
	"packd/internal/git/repo"
	"packd/internal/records/account"
)

// Options are what a Host is made of.
type Options struct {
	Dir      string // the data directory
	Accounts *account.Store
	Observer *observe.Observer
	Repo     repo.Options // its Limits must be set
	Store    Store        // nil keeps the repositories in Dir/repos
	Pool     *repo.Pool   // opens the Store's directories; nil makes one from Repo
}

// Host is the repositories of one server. Set its fields before the first request.
type Host struct {
	Accounts *account.Store
	Observer *observe.Observer
	Limits   limits.Limits // as at the start; an open repository has the current ones
	// Expensive is the queue for requests that build packs, archives or large pages.
	Expensive *throttle.Queue

	// Gates judge every push, after the caller's grants.
	Gates gate.Chain
	// ConfigurePush, if set, completes the options of each push.
	ConfigurePush func(*push.Options)
	// NostrRepos, if set, says which paths under Nostr keys are served. Everyone may read those
	// and start a push, which Gates alone decide. All others do not exist.
	NostrRepos func(context.Context, ident.Repo) (bool, error)
	// Followers keep their own records of repositories, and hear of each rename and removal.
	Followers []Follower
	// FetchCache, if set, shares identical fetches.
	FetchCache *fetch.Cache

	disk        disk
	store       Store
	pool        *repo.Pool
	repoOptions repo.Options
	logins      *throttle.Logins
	firstPushes firstPushes
}

// Follower moves its records of a repository to a new path, or drops them if that is empty.
type Follower func(ctx context.Context, from, to ident.Repo) error

// New opens a data directory, and clears up after any process that died in it.
func New(ctx context.Context, opts Options) (*Host, error) {
	disk, err := openDisk(filepath.Join(opts.Dir, "repos"), opts.Repo)
	if err != nil {
		return nil, err
	}
	h := &Host{
		Accounts: opts.Accounts, Observer: opts.Observer, Limits: opts.Repo.Limits,
		Expensive: throttle.NewQueue(opts.Repo.Limits),
		disk:      disk, store: opts.Store, pool: opts.Pool, repoOptions: opts.Repo,
		logins: throttle.NewLogins(opts.Repo.Limits),
	}
	if h.pool == nil {
		h.pool = repo.NewPool(opts.Repo)
	}
	if h.store == nil {
		h.store = disk
	}
	if err := h.recover(ctx); err != nil {
		h.Observer.Log.Warn("could not clear up after an earlier run", "error", err)
	}
	return h, nil
}

// SetRepoLimits changes the limits that repositories enforce, from the next request on.
func (h *Host) SetRepoLimits(l limits.Limits) { h.pool.SetLimits(l) }

// Close lets go of all open repositories.
func (h *Host) Close() { h.pool.Close() }

// Handle is an open repository. Close it.
type Handle struct {
	*repo.Repo
	Path   ident.Repo
	Access account.Access // of the caller who opened it

	close func()
}

// Close releases the repository. It may be called more than once.
func (r *Handle) Close() { r.close() }

// OpenUnchecked opens a repository for the server's own work, asking nobody's permission.
// A missing one is fs.ErrNotExist.
func (h *Host) OpenUnchecked(ctx context.Context, path ident.Repo) (*Handle, error) {
	dir, release, err := h.store.Acquire(ctx, path)
	if err != nil {
		return nil, err
	}
	opened, err := h.pool.Open(dir)
	if err != nil {
		release()
		if errors.Is(err, repo.ErrNotRepository) {
			err = missing(path)
		}
		return nil, err
	}
	return &Handle{Repo: opened, Path: path, close: sync.OnceFunc(func() {
		opened.Close()
		release()
	})}, nil
}

// Exists reports whether there is a repository at path.
func (h *Host) Exists(ctx context.Context, path ident.Repo) (bool, error) {
	_, err := h.store.Locate(ctx, path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// List returns every repository's path, sorted.
func (h *Host) List(ctx context.Context) ([]ident.Repo, error) { return h.store.List(ctx) }

// Check reports whether the directory of the repositories is there and can be written to.
func (h *Host) Check() error { return unix.Access(h.disk.root, unix.R_OK|unix.W_OK|unix.X_OK) }
