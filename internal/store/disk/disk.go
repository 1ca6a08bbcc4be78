// Package disk keeps repositories in a data directory: team/app is repos/team/app.git.
//
// The directories are the truth, and the catalog follows them. Each has its id in its config, and
// every change is one rename of a directory, after which the catalog is updated. So the code that
// notices what an operator did by hand also finishes what a crash cut short. Whoever moves a
// directory, or updates the catalog, holds a lock on repos.
package disk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/lru"
	"packd/internal/git/gate"
	"packd/internal/git/maintain"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/records/lfs"
	"packd/internal/store"
)

// DirName is the repositories' directory in a data directory.
const DirName = "repos"

// These lie among the repositories, so that they are on their file system, under names that no repository can have.
const (
	removedName   = "-removed"
	deletedPrefix = "-deleted-"
	stagePrefix   = "-stage-"
)

const reconcileInterval = 10 * time.Minute

// Layout says where the repositories of a data directory are. It is the data directory's path.
type Layout string

// Root holds them all.
func (l Layout) Root() string { return string(l) + "/" + DirName }

// Dir is where a live repository is.
func (l Layout) Dir(path ident.Repo) string { return l.Root() + "/" + string(path) + ".git" }

// DirOf is where a live or a removed repository is.
func (l Layout) DirOf(e catalog.Entry) string {
	if e.State == catalog.Removed {
		return l.removedDir(e.ID)
	}
	return l.Dir(e.Path)
}

func (l Layout) removedDir(id ident.RepoID) string {
	return l.Root() + "/" + removedName + "/" + string(id) + ".git"
}

func (l Layout) deletedDir(id ident.RepoID) string {
	return l.Root() + "/" + deletedPrefix + string(id)
}

// MayHold reports whether there is a repository at exactly this path, or whether that cannot be told.
func (l Layout) MayHold(path ident.Repo) bool { return mayExist(l.Dir(path) + "/HEAD") }

func mayExist(path string) bool {
	_, err := os.Lstat(path)
	return !filestamp.IsAbsent(err) && !errors.Is(err, syscall.ENAMETOOLONG)
}

// Options are what a Store is made of.
type Options struct {
	Dir     string // the data directory, absolute
	Catalog *catalog.Catalog
	Repo    repo.Options
	Log     *slog.Logger
}

// Store is a store.Store.
type Store struct {
	Layout
	fs      durable.FS
	catalog *catalog.Catalog
	options repo.Options
	pool    *repo.Pool
	log     *slog.Logger
	configs *lru.Cache[string, cachedIDs]
	folders *lru.Cache[string, folder]
}

// Open opens the repositories of a data directory, and clears up after any process that died in it. Close the store.
func Open(ctx context.Context, opts Options) (*Store, error) {
	s := &Store{
		Layout: Layout(opts.Dir), fs: cmp.Or[durable.FS](opts.Repo.FS, durable.OS{}), catalog: opts.Catalog,
		options: opts.Repo, pool: repo.NewPool(opts.Repo), log: opts.Log, configs: lru.New[string, cachedIDs](maxCachedConfigs),
		folders: lru.New[string, folder](maxCachedNames),
	}
	if err := durable.MkdirAll(s.fs, s.Root(), 0o777); err != nil {
		return nil, fmt.Errorf("make the directory of the repositories: %w", err)
	}
	err := errors.Join(durable.SweepScratch(s.fs, s.Root(), stagePrefix), s.finishDeletions(ctx), s.writeMissingIDs(ctx))
	if err != nil {
		s.log.Warn("could not clear up after an earlier run", "error", err)
	}
	return s, nil
}

// locked runs change under the lock on the root. A change that has begun is not cancelled.
func (s *Store) locked(ctx context.Context, change func(context.Context) error) error {
	lock, err := durable.Flock(s.Root(), durable.Exclusive)
	if err != nil {
		return err
	}
	defer lock.Release()
	if err := ctx.Err(); err != nil {
		return err
	}
	return change(context.WithoutCancel(ctx))
}

// Open implements store.Store.
func (s *Store) Open(_ context.Context, e catalog.Entry) (*store.Handle, error) {
	r, err := s.pool.Open(s.Dir(e.Path))
	if errors.Is(err, repo.ErrNotRepository) {
		return nil, catalog.NotFound(e.Path)
	}
	if err != nil {
		return nil, &store.OpenError{Reason: strings.ReplaceAll(err.Error(), s.Root()+"/", ""), Cause: err}
	}
	if !e.ByPath && !slices.Contains(idsIn(r.Config()), e.ID) { // another repository has taken the path
		r.Close()
		return nil, catalog.Changed(e)
	}
	return store.NewHandle(r, e, nil), nil
}

// Maintain implements store.Store.
func (s *Store) Maintain(ctx context.Context, e catalog.Entry, options maintain.Options) error {
	r, err := s.Open(ctx, e)
	if err != nil {
		return err
	}
	defer r.Close()
	options.Borrowers = func(ctx context.Context) (borrowers []string, err error) {
		err = s.locked(ctx, func(ctx context.Context) error {
			borrowers, err = s.borrowersOf(ctx, r.Dir())
			return err
		})
		return borrowers, err
	}
	return maintain.Run(ctx, r.Repo, options)
}

// SetDescription implements store.Store. The lock keeps another repository from taking the path meanwhile.
func (s *Store) SetDescription(ctx context.Context, e catalog.Entry, content []byte) error {
	return s.locked(ctx, func(context.Context) error {
		if !s.isInPlace(e) {
			return catalog.Changed(e)
		}
		return durable.Replace(s.fs, filepath.Join(s.Dir(e.Path), "description"), content, 0o666)
	})
}

// LocalRepos implements store.Store.
func (s *Store) LocalRepos(context.Context) (map[ident.Repo]string, error) {
	paths, err := s.Paths()
	dirs := make(map[ident.Repo]string, len(paths))
	for _, path := range paths {
		dirs[path] = s.Dir(path)
	}
	return dirs, err
}

// SetLimits implements store.Store.
func (s *Store) SetLimits(l limits.Limits) { s.pool.SetLimits(l) }

// LFS is where the LFS content of a data directory is.
func (l Layout) LFS() lfs.Disk {
	return lfs.Disk{FS: durable.OS{}, Dir: filepath.Join(string(l), lfs.DirName)}
}

// LFSContent implements store.Store.
func (s *Store) LFSContent() lfs.Content { return s.LFS() }

// HooksDir implements store.Store.
func (s *Store) HooksDir() string { return filepath.Join(string(s.Layout), "hooks") }

// WrapHooks implements store.Store.
func (s *Store) WrapHooks(hooks gate.Gate) gate.Gate { return hooks }

// Start implements store.Store.
func (s *Store) Start(context.Context, store.StartOptions) (store.Service, error) {
	writable := func(context.Context) error { return unix.Access(s.Root(), unix.R_OK|unix.W_OK|unix.X_OK) }
	return store.Service{Checks: []store.Check{{Name: "repositories", Run: writable}}, Sweep: s.sweep, SweepInterval: reconcileInterval}, nil
}

func (s *Store) sweep(ctx context.Context) error {
	return errors.Join(s.finishDeletions(ctx), s.Reconcile(ctx), s.writeMissingIDs(ctx), s.locked(ctx, s.finishRelinking))
}

// Peers implements store.Store.
func (s *Store) Peers(context.Context) (store.Peers, error) { return nil, nil }

// Close closes all open repositories.
func (s *Store) Close() error {
	s.pool.Close()
	return nil
}
