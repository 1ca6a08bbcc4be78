package cluster

import (
	"context"
	"errors"
	"time"

	"packd/internal/store/cluster/bucket"
	"packd/internal/store/cluster/ledger"
)

const tidyInterval = time.Minute

var retention = ledger.Retention{Upload: 24 * time.Hour, Dead: 15 * time.Minute, Gone: 7 * 24 * time.Hour}

// KeepTidy bounds the cache and takes its turn at emptying the bucket of dead files, until ctx ends.
func (n *Node) KeepTidy(ctx context.Context) {
	for ticks := time.Tick(tidyInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		n.warnIf("could not tidy the cache", n.tidyCache(ctx))
		ours, err := n.ledger.TakeTurn(ctx, "sweep", tidyInterval)
		if ours {
			err = n.sweep(ctx, retention)
		}
		n.warnIf("could not sweep the bucket", err)
	}
}

// tidyCache also rids idle copies of what was removed or pruned, which may have been a secret.
func (n *Node) tidyCache(ctx context.Context) error {
	if err := errors.Join(n.cache.clearScratch(), n.cache.shrink()); err != nil {
		return err
	}
	replicas := n.cache.oldestFirst()
	ids := make([]ledger.RepoID, len(replicas))
	for i, r := range replicas {
		ids[i] = r.id
	}
	pruned, err := n.ledger.Pruned(ctx, ids)
	if err != nil {
		return err
	}
	for _, r := range replicas {
		if last, exists := pruned[r.id]; !exists {
			_, err = n.cache.evict(r.id)
		} else if last != r.pruned() {
			if r = n.cache.useDir(r.dir); r != nil {
				err = n.catchUp(ctx, r, last)
				n.cache.done(r)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) sweep(ctx context.Context, wait ledger.Retention) error {
	return n.ledger.Sweep(ctx, wait, func(keys []bucket.Key) error {
		return inParallel(ctx, keys, func(ctx context.Context, i int) error { return n.bucket.Delete(ctx, keys[i]) })
	})
}
