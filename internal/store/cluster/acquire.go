package cluster

import (
	"context"
	"errors"
	"os"

	"packd/internal/base/ident"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// acquire returns the directory of a repository, which holds every push acknowledged before the
// call, on any node, and stays in place until release.
func (n *Node) acquire(ctx context.Context, id ident.RepoID) (dir string, release func(), err error) {
	seq, err := n.ledger.SeqOf(ctx, id)
	if err != nil {
		return "", nil, err
	}
	r, err := n.cache.use(id)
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
	remove := r.readers.add(r.pruned())
	return r.dir, func() {
		remove()
		n.cache.done(r)
	}, nil
}

// CatchUp implements repo.Backend, for repositories that were acquired from n.
func (n *Node) CatchUp(ctx context.Context, opened *repo.Repo) error {
	r := n.cache.useDir(opened.Dir())
	if r == nil {
		return errNotCached
	}
	defer n.cache.done(r)
	_, release, err := n.acquire(ctx, r.id)
	if errors.Is(err, ledger.ErrMissing) {
		return errRemoved
	}
	if err != nil {
		return err
	}
	release()
	return nil
}

var errNotCached = errors.New("the repository is not in the cluster's cache")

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
