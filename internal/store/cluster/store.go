package cluster

import (
	"context"
	"errors"
	"os"

	"packd/internal/base/ident"
	"packd/internal/store/cluster/ledger"
)

// Acquire returns the directory of a repository, which holds every push acknowledged before the
// call, on any node, and stays in place until release.
func (n *Node) Acquire(ctx context.Context, path ident.Repo) (dir string, release func(), err error) {
	id, seq, err := n.ledger.Find(ctx, path)
	if err != nil {
		return "", nil, err
	}
	r, err := n.cache.use(id, path)
	if err != nil {
		return "", nil, err
	}
	if _, lost := os.Lstat(r.dir + "/HEAD"); lost != nil || r.seq() != seq {
		err = n.awaitCatchUp(ctx, r, seq)
	}
	if err != nil {
		n.cache.done(r)
		return "", nil, err
	}
	leave := r.readers.join(r.pruned())
	return r.dir, func() {
		leave()
		n.cache.done(r)
	}, nil
}

// awaitCatchUp lets the work go on if the caller leaves, so that a big download is not started again and again.
func (n *Node) awaitCatchUp(ctx context.Context, r *replica, seq ledger.Seq) error {
	outcome := make(chan error, 1)
	n.cache.useDir(r.dir)
	n.working.Go(func() {
		defer n.cache.done(r)
		cold := r.seq() == 0
		err := n.catchUp(n.ctx, r, seq)
		if cold {
			n.warnIf("could not shrink the cache", n.cache.shrink())
		}
		outcome <- err
	})
	select {
	case err := <-outcome:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Locate returns the directory that a repository has in the cache, without filling it.
func (n *Node) Locate(ctx context.Context, path ident.Repo) (string, error) {
	id, _, err := n.ledger.Find(ctx, path)
	return n.cache.dirOf(id), err
}

// List returns every repository's path, sorted.
func (n *Node) List(ctx context.Context) ([]ident.Repo, error) { return n.ledger.List(ctx) }

// Rename changes a repository's path, and moves nothing.
func (n *Node) Rename(ctx context.Context, from, to ident.Repo) error {
	return n.ledger.Rename(ctx, from, to)
}

// Remove deletes a repository. Its files leave the bucket and the caches later.
func (n *Node) Remove(ctx context.Context, path ident.Repo) error {
	id, _, err := n.ledger.Find(ctx, path)
	if err != nil {
		return err
	}
	return n.ledger.Remove(ctx, id)
}

// RemoveIfEmpty removes a repository unless it has a ref.
func (n *Node) RemoveIfEmpty(ctx context.Context, path ident.Repo) (bool, error) {
	id, _, err := n.ledger.Find(ctx, path)
	if err != nil {
		return false, err
	}
	removed, err := n.ledger.RemoveIfEmpty(ctx, id)
	if removed {
		_, err = n.cache.evict(id)
	}
	return removed, err
}

func (n *Node) warnIf(message string, err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		n.log.Warn(message, "error", err)
	}
}
