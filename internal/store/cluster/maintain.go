package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/store/cluster/ledger"
)

const (
	// How long a node's claim on background work keeps the others from repeating it.
	mergeLease = 5 * time.Minute
	pruneLease = 23 * time.Hour

	swapAttempts = 3
)

var errConflict = errors.New("other maintenance, or pushes that need what was to be pruned, kept changing the repository first")

// Maintain implements store.Store. It runs maintenance on a private copy of a repository, and then swaps the files that it
// made for those that it removed, for all nodes.
func (n *Node) Maintain(ctx context.Context, e catalog.Entry, options maintain.Options) error {
	dir, release, err := n.acquire(ctx, e.ID)
	if err != nil {
		return fmt.Errorf("bring the repository into the cache: %w", err)
	}
	defer release()
	cached := n.cache.useDir(dir)
	defer n.cache.done(cached)
	if background := options.Yield != nil; background {
		end, err := n.takeLease(ctx, cached, options.Quick)
		if end == nil {
			return err
		}
		defer end()
	}
	for range swapAttempts {
		if err = n.repackCopy(ctx, cached, options); !errors.Is(err, errConflict) {
			break
		}
	}
	if err != nil || !options.PruneNow {
		return err
	}
	now := retention
	now.Dead = 0
	if err := n.sweep(ctx, now); err != nil {
		return fmt.Errorf("delete the pruned files from the bucket: %w", err)
	}
	return nil
}

// takeLease returns nil if there is nothing for this node to do.
func (n *Node) takeLease(ctx context.Context, r *replica, quick bool) (end func(), err error) {
	task, length, end := "prune "+string(r.id), pruneLease, func() {}
	if !quick {
		maintain.NoteFullRun(r.objects())
	} else if maintain.MergeOverdue(r.packCount()) {
		task = "merge " + string(r.id)
		length = mergeLease
		end = func() {
			n.warnIf("could not end a lease", n.ledger.EndLease(context.WithoutCancel(ctx), task), "task", task)
		}
	} else {
		return nil, nil
	}
	ours, err := n.ledger.TryLease(ctx, task, length)
	if err != nil {
		return nil, fmt.Errorf("take the lease %q: %w", task, err)
	}
	if !ours {
		return nil, nil
	}
	return end, nil
}

func (r *replica) packCount() (count int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range r.files {
		if isIndex(f.Name) {
			count++
		}
	}
	return count
}

// repack is one attempt. Its copy shares files with the cache by hard links.
type repack struct {
	*Node
	copy   *replica
	cached *replica
	opened *repo.Repo
	before *repo.Snapshot // keeps the packs readable that maintenance removes
	began  ledger.Head
}

func (n *Node) repackCopy(ctx context.Context, cached *replica, options maintain.Options) error {
	home, err := n.cache.scratch()
	if err != nil {
		return err
	}
	defer home.Close()
	private := newReplica(cached.id, filepath.Join(home.Dir, "copy.git"))
	private.skipSharedIndex = true
	defer n.pool.Forget(private.dir)
	if err := n.catchUpFrom(ctx, private, latest, cached.dir); err != nil {
		return fmt.Errorf("copy the repository for a repack: %w", err)
	}
	copyIndex(cached.dir, private.dir, options.Quick)
	opened, err := repo.Open(private.dir, n.options)
	if err != nil {
		return fmt.Errorf("open the copy for a repack: %w", err)
	}
	defer opened.Close()
	before, err := opened.Snapshot()
	if err != nil {
		return fmt.Errorf("read the copy for a repack: %w", err)
	}
	defer before.Close()
	p := &repack{Node: n, copy: private, cached: cached, opened: opened, before: before, began: *private.head.Load()}
	// What a run did before it failed is valid, and worth keeping.
	failure := maintain.Run(ctx, p.opened, options)
	if err := p.swap(ctx, options.Quick); err != nil {
		return errors.Join(fmt.Errorf("publish the repack: %w", err), failure)
	}
	return failure
}

func (p *repack) swap(ctx context.Context, quick bool) error {
	made, retired, err := p.changes()
	if err != nil {
		return err
	}
	pruned, err := p.prunesObjects(retired)
	if err != nil {
		return err
	}
	shallow, err := p.copy.unsharedShallow()
	if err != nil {
		return err
	}
	pruned = pruned || len(shallow.removed) > 0 // which pushes must check for too
	if pruned {                                 // the shared index names what is gone
		made = append(made, indexToShare(p.copy.dir, nil)...)
		retired = append(retired, p.copy.indexes...)
	} else if index := indexToShare(p.copy.dir, p.copy.indexes); index != nil && !quick {
		made = append(made, index...)
		retired = append(retired, p.copy.indexes...)
	}
	if len(made)+len(retired) == 0 && !pruned {
		return nil
	}
	return p.commit(ctx, made, retired, pruned)
}

func (p *repack) commit(ctx context.Context, made []localFile, retired []ledger.File, pruned bool) error {
	uploads, err := p.upload(ctx, p.copy.id, made)
	if err != nil {
		return err
	}
	if pruned { // so that little is left to download under the lock
		if err := p.catchUpFrom(ctx, p.copy, latest, p.cached.dir); err != nil {
			return err
		}
	}
	tx, err := p.ledger.Lock(ctx, p.copy.id, uploads, nil)
	if err != nil {
		return err
	}
	defer tx.Close()
	// Two repacks might each drop a copy of an object, counting on the other's.
	if tx.Repacked != p.began.Repacked {
		return errConflict
	}
	if pruned && tx.Seq != p.began.Seq {
		if err := p.checkNewRefs(ctx, tx); err != nil {
			return err
		}
	}
	if err := p.shareShallow(ctx, tx); err != nil {
		return err
	}
	tx.Retire(retired, pruned)
	if err := tx.Commit(ctx); err != nil {
		return err
	}
	return p.catchUpFrom(ctx, p.cached, tx.Seq+1, p.copy.dir)
}

// shareShallow passes on the entries that pruning has removed.
func (p *repack) shareShallow(ctx context.Context, tx *ledger.Tx) error {
	edit, err := p.copy.unsharedShallow()
	if err != nil {
		return err
	}
	return shareShallow(ctx, tx, edit)
}

func (p *repack) changes() (made []localFile, retired []ledger.File, err error) {
	if made, err = p.copy.unshared(); err != nil {
		return nil, nil, err
	}
	for _, f := range p.copy.files {
		if _, err := os.Lstat(filepath.Join(p.copy.objects(), f.Name)); errors.Is(err, os.ErrNotExist) {
			retired = append(retired, f)
		} else if err != nil {
			return nil, nil, err
		}
	}
	return made, retired, nil
}

// prunesObjects reports whether the retired files hold an object that no remaining file does.
func (p *repack) prunesObjects(retired []ledger.File) (bool, error) {
	after, err := p.opened.Snapshot()
	if err != nil {
		return false, err
	}
	defer after.Close()
	gone := map[string]bool{}
	for _, f := range retired {
		gone[f.Name] = true
		if id, err := after.Format().Parse(strings.Replace(f.Name, "/", "", 1)); err == nil && !after.Objects().Stored(id) {
			return true, nil
		}
	}
	for _, old := range p.before.Objects().Packs() {
		if !gone["pack/"+old.Name()+".idx"] {
			continue
		}
		for row := range old.Count() {
			if !after.Objects().Stored(old.ID(row)) {
				return true, nil
			}
		}
	}
	return false, nil
}

// checkNewRefs requires that what was pushed during a prune be connected without what the prune removes.
func (p *repack) checkNewRefs(ctx context.Context, tx *ledger.Tx) error {
	state, err := tx.Read(ctx, p.copy.seq())
	if err != nil {
		return err
	}
	if err := p.apply(ctx, p.copy, state, p.cached.dir); err != nil {
		return err
	}
	now, err := p.opened.Snapshot()
	if err != nil {
		return err
	}
	defer now.Close()
	knownTips := p.before.Tips(refs.Scope{})
	slices.SortFunc(knownTips, object.ID.Compare)
	moved := slices.DeleteFunc(now.Tips(refs.Scope{}), func(id object.ID) bool {
		_, old := slices.BinarySearchFunc(knownTips, id, object.ID.Compare)
		return old
	})
	connected, err := isConnected(ctx, now, moved, knownTips)
	if err == nil && !connected {
		return errConflict
	}
	return err
}
