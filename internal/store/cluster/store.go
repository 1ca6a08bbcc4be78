package cluster

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/store"
	"packd/internal/store/cluster/ledger"
)

// creationTimeout is how long a creation may take before it counts as abandoned.
const creationTimeout = 24 * time.Hour

// Find implements store.Store.
func (n *Node) Find(ctx context.Context, path ident.Repo) (catalog.Entry, error) {
	if e, err := n.catalog.At(ctx, path); err != nil || e.ID != "" {
		return e, err
	}
	entries, err := n.catalog.Named(ctx, path, catalog.Live)
	if len(entries) == 0 {
		return catalog.Entry{}, cmp.Or(err, catalog.NotFound(path))
	}
	return entries[0], nil
}

// List implements store.Store.
func (n *Node) List(ctx context.Context) ([]catalog.Entry, error) {
	return n.listStored(ctx, catalog.Live)
}

// listStored leaves out the repositories of an import that has copied their records and not yet them.
func (n *Node) listStored(ctx context.Context, states ...catalog.State) ([]catalog.Entry, error) {
	entries, err := n.catalog.List(ctx, states...)
	if err != nil {
		return nil, err
	}
	ids := make([]ident.RepoID, len(entries))
	for i, e := range entries {
		ids[i] = e.ID
	}
	stored, err := n.ledger.Pruned(ctx, ids)
	return slices.DeleteFunc(entries, func(e catalog.Entry) bool {
		_, ok := stored[e.ID]
		return !ok
	}), err
}

// Open implements store.Store.
func (n *Node) Open(ctx context.Context, e catalog.Entry) (*store.Handle, error) {
	dir, release, err := n.acquire(ctx, e.ID)
	if errors.Is(err, ledger.ErrMissing) {
		return nil, catalog.NotFound(e.Path)
	}
	if err != nil {
		return nil, fmt.Errorf("bring %s into the cache: %w", e.Path, err)
	}
	r, err := n.pool.Open(dir)
	if err != nil {
		release()
		return nil, fmt.Errorf("open the cached copy of %s: %w", e.Path, err)
	}
	return store.NewHandle(r, e, release), nil
}

// Create implements store.Store. The repository is made in a scratch directory, uploaded, and only then given its path.
func (n *Node) Create(ctx context.Context, c store.Creation) error {
	e := c.Entry()
	if err := n.catalog.CheckFree(ctx, e, e.Path); err != nil {
		return err
	}
	stage, err := n.cache.scratch()
	if err != nil {
		return fmt.Errorf("create %s: %w", e.Path, err)
	}
	defer stage.Close()
	if err := repo.Init(stage.Dir, c.Format, n.options); err != nil {
		return fmt.Errorf("create %s: %w", e.Path, err)
	}
	if err := c.FillDir(stage.Dir); err != nil {
		return err
	}
	return n.publish(ctx, e, c.Records, stage.Dir)
}

func (n *Node) publish(ctx context.Context, e catalog.Entry, records catalog.InitFunc, dir string) error {
	if err := n.catalog.Add(ctx, e, records); err != nil {
		return err
	}
	err := n.add(ctx, e.ID, dir)
	if err == nil {
		err = n.catalog.Move(ctx, e, e.Path)
	}
	if err != nil {
		n.warnIf("could not delete what a failed creation left", n.Delete(context.WithoutCancel(ctx), e))
	}
	return err
}

// Rename implements store.Store. It moves no files.
func (n *Node) Rename(ctx context.Context, e catalog.Entry, to ident.Repo) error {
	return n.catalog.Move(ctx, e, to)
}

// Remove implements store.Store.
func (n *Node) Remove(ctx context.Context, e catalog.Entry) error {
	return n.catalog.SetState(ctx, e, catalog.Removed)
}

// Undelete implements store.Store.
func (n *Node) Undelete(ctx context.Context, e catalog.Entry) error {
	return n.catalog.Move(ctx, e, e.Path)
}

// Delete implements store.Store. The files leave the bucket and the caches later.
func (n *Node) Delete(ctx context.Context, e catalog.Entry) error {
	return n.delete(ctx, e, ledger.Delete)
}

// DeleteIfEmpty implements store.Store.
func (n *Node) DeleteIfEmpty(ctx context.Context, e catalog.Entry) error {
	if err := n.delete(ctx, e, ledger.DeleteEmpty); !errors.Is(err, ledger.ErrNotEmpty) {
		return err
	}
	return nil
}

func (n *Node) delete(ctx context.Context, e catalog.Entry, fromLedger func(context.Context, *sql.Tx, ident.RepoID) error) error {
	ctx, cancel := context.WithTimeout(ctx, ledger.BulkTimeout)
	defer cancel()
	if err := n.catalog.Delete(ctx, e, func(tx *sql.Tx) error { return fromLedger(ctx, tx, e.ID) }); err != nil {
		return err
	}
	_, err := n.cache.evict(e.ID)
	return err
}

// SetDescription implements store.Store.
func (n *Node) SetDescription(ctx context.Context, e catalog.Entry, content []byte) error {
	return n.ChangeSetting(ctx, e.ID, "description", &ledger.Setting{Content: string(content)})
}

// Reconcile implements store.Store. It deletes what abandoned creations left.
func (n *Node) Reconcile(ctx context.Context) error {
	entries, failures := n.catalog.List(ctx, catalog.Creating)
	for _, e := range entries {
		if time.Since(e.Since) < creationTimeout {
			continue
		}
		if err := n.Delete(ctx, e); !errors.Is(err, fs.ErrNotExist) {
			failures = errors.Join(failures, err)
		}
	}
	return failures
}

// LocalRepos implements store.Store. It returns those that this process has used and still caches.
func (n *Node) LocalRepos(ctx context.Context) (map[ident.Repo]string, error) {
	entries, err := n.catalog.List(ctx, catalog.Live)
	cached, dirs := n.cache.dirs(), map[ident.Repo]string{}
	for _, e := range entries {
		if dir, ok := cached[e.ID]; ok {
			dirs[e.Path] = dir
		}
	}
	return dirs, err
}

// SetLimits implements store.Store.
func (n *Node) SetLimits(l limits.Limits) { n.pool.SetLimits(l) }

// WrapHooks implements store.Store.
func (n *Node) WrapHooks(hooks gate.Gate) gate.Gate {
	return gate.Chain{hookUpdater{node: n}, hooks, hookRefs{node: n}}
}
