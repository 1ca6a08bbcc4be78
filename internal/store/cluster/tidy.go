package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/store/cluster/bucket"
	"packd/internal/store/cluster/ledger"
)

const tidyInterval = time.Minute

var retention = ledger.Retention{Upload: 24 * time.Hour, Dead: 15 * time.Minute, Gone: 7 * 24 * time.Hour}

// tidy bounds the cache and, on one node at a time, empties the bucket of dead files.
func (n *Node) tidy(ctx context.Context) error {
	var failures error
	if err := n.tidyCache(ctx); err != nil {
		failures = fmt.Errorf("tidy the cache: %w", err)
	}
	ours, err := n.ledger.TryLease(ctx, "sweep", tidyInterval)
	if ours {
		err = errors.Join(n.Reconcile(ctx), n.sweep(ctx, retention))
	}
	if err != nil {
		failures = errors.Join(failures, fmt.Errorf("sweep the bucket: %w", err))
	}
	return failures
}

// tidyCache also deletes from idle replicas what was removed or pruned, which may have been a secret.
func (n *Node) tidyCache(ctx context.Context) error {
	if err := errors.Join(durable.SweepScratch(durable.OS{}, n.cache.root, scratchPrefix), n.cache.shrink()); err != nil {
		return err
	}
	replicas := n.cache.oldestFirst()
	ids := make([]ident.RepoID, len(replicas))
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
			if cached := n.cache.useDir(r.dir); cached != nil {
				err = n.catchUp(ctx, cached, last)
				n.cache.done(cached)
			}
		}
		if err != nil {
			return fmt.Errorf("evict or update the replica %s: %w", r.id, err)
		}
	}
	return nil
}

func (n *Node) sweep(ctx context.Context, wait ledger.Retention) error {
	return n.ledger.Sweep(ctx, wait, func(keys []bucket.Key) error {
		return inParallel(ctx, keys, func(ctx context.Context, i int) error { return n.bucket.Delete(ctx, keys[i]) })
	})
}
