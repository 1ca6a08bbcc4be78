// Package cluster keeps repositories in PostgreSQL and an S3 bucket, and a cache of them on this
// node's disk as ordinary bare repositories. docs/cluster.md explains the protocol.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/store/cluster/bucket"
	"packd/internal/store/cluster/ledger"
)

// CacheName is the cache's directory in a data directory.
const CacheName = "cache"

// Options are what a node is made of.
type Options struct {
	Dir     string // the data directory, absolute
	Config  config.Cluster
	Catalog *catalog.Catalog // in the database that Config names
	Repo    repo.Options
	Log     *slog.Logger
}

// Node is one process's part in a cluster. It is a store.Store, and the repo.Backend of the repositories that it opens.
type Node struct {
	dir     string
	catalog *catalog.Catalog
	pool    *repo.Pool
	ledger  *ledger.Ledger
	bucket  *bucket.Bucket
	cache   *cache
	options repo.Options
	log     *slog.Logger
	hooks   sharedHooks
	undone  atomic.Int64 // how often a hook's change of refs was taken back

	// Work that serves several requests runs on the node's own context.
	ctx     context.Context
	stop    context.CancelFunc
	working sync.WaitGroup
}

// Open joins a cluster, whose database needs ledger.Schema. Close the node.
func Open(ctx context.Context, opts Options) (*Node, error) {
	files, err := bucket.Open(opts.Config.S3)
	if err != nil {
		return nil, err
	}
	opened, err := ledger.Open(ctx, opts.Config.Postgres)
	if err != nil {
		return nil, fmt.Errorf("open the cluster's ledger: %w", err)
	}
	n := &Node{dir: opts.Dir, catalog: opts.Catalog, ledger: opened, bucket: files, options: opts.Repo, log: opts.Log}
	n.ctx, n.stop = context.WithCancel(context.WithoutCancel(ctx))
	opts.Repo.Backend = n
	n.pool = repo.NewPool(opts.Repo)
	n.cache = newCache(filepath.Join(opts.Dir, CacheName), opts.Config.CacheSize, n.pool)
	return n, nil
}

// Close ends the node's work and its connections.
func (n *Node) Close() error {
	n.stop()
	n.working.Wait()
	n.pool.Close()
	n.ledger.Close()
	n.bucket.Close()
	n.cache.close()
	return nil
}

// bucketError is a failure of the bucket, or of the way to it.
type bucketError struct{ cause error }

func (e bucketError) Error() string { return "S3: " + e.cause.Error() }
func (e bucketError) Unwrap() error { return e.cause }
func (bucketError) Engine() string  { return "bucket" }

var (
	errPruned  = &gate.Refusal{Reason: "objects that this push builds on were pruned meanwhile", Advice: "Nothing was changed. Push again."}
	errRemoved = &gate.Refusal{Reason: "the repository was removed during the push", Advice: "Push again if it is to be made anew."}
)

// pushError turns the failure of a commit into what its pushers are told.
func (n *Node) pushError(err error) error {
	message, outage := database.Outage(err)
	switch {
	case errors.Is(err, ledger.ErrUnknown):
		return fmt.Errorf("%w: %w", refs.ErrUncertain, err)
	case errors.Is(err, ledger.ErrTombstone):
		return &gate.Refusal{Reason: "the upload took too long and was discarded", Advice: "Nothing was changed. Push again."}
	case errors.Is(err, ledger.ErrMissing):
		return errRemoved
	case outage:
		n.log.Error("a push could not be committed", "error", err)
		return &gate.Refusal{Reason: message, Advice: "Nothing was changed. Push again in a moment."}
	}
	return err
}

// hideInternal logs an error whose text may name the cache's files, and returns a refusal in its place.
// It passes the errors that the push service words by itself.
func (n *Node) hideInternal(id ident.RepoID, err error) error {
	switch {
	case errors.As(err, new(*gate.Refusal)), errors.As(err, new(*limits.Error)), errors.As(err, new(syscall.Errno)),
		errors.Is(err, refs.ErrUncertain), errors.Is(err, context.Canceled):
		return err
	}
	n.log.Error("a push could not be committed", "repo_id", id, "error", err)
	return &gate.Refusal{
		Reason: "failed to update ref",
		Advice: "The server could not read or update its copy of the repository.\nPush again. If it fails again, tell the server's administrator.",
	}
}

func (n *Node) warnIf(message string, err error, attrs ...any) {
	if err != nil && !errors.Is(err, context.Canceled) {
		n.log.Warn(message, append(attrs, "error", err)...)
	}
}
