package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// pending is a change that waits to be committed to the ledger.
type pending struct {
	refs.Transaction
	displaced []string // the files that hold the old tips
	failures  []error
	passed    []refs.Update
	settled   bool
	done      chan struct{}
}

func (p *pending) fail(err error) {
	for i, earlier := range p.failures {
		if earlier == nil {
			p.failures[i] = err
		}
	}
	p.passed = nil
	p.settled = true
}

// commitQueue lets the pushes that reach a repository during one commit share the next.
type commitQueue struct {
	mu      sync.Mutex
	waiting []*pending
	running bool
}

// add reports whether the caller must start the work.
func (q *commitQueue) add(p *pending) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	start := !q.running
	q.waiting = append(q.waiting, p)
	q.running = true
	return start
}

// take returns nothing when the work is to end.
func (q *commitQueue) take() (group []*pending) {
	q.mu.Lock()
	defer q.mu.Unlock()
	group = q.waiting
	q.waiting = nil
	q.running = len(group) > 0
	return group
}

// Commit implements repo.Backend, for repositories that were acquired from n.
func (n *Node) Commit(_ context.Context, opened *repo.Repo, change repo.Change) []error {
	p := &pending{Transaction: change.Transaction, failures: make([]error, len(change.Updates)), done: make(chan struct{})}
	r := n.cache.useDir(opened.Dir())
	if r == nil {
		p.fail(errNotCached)
		return p.failures
	}
	defer n.cache.done(r)
	var err error
	if p.displaced, err = filesWithOldTips(opened, p.Updates); err != nil {
		p.fail(err)
		return p.failures
	}
	if err := p.notify(refs.Preparing, p.Updates); err != nil {
		p.fail(&refs.HookError{State: refs.Preparing, Err: err})
		return p.failures
	}
	if r.queue.add(p) {
		n.working.Go(func() { n.commitAll(r) })
	}
	<-p.done
	if len(p.passed) > 0 {
		_ = p.notify(refs.Committed, p.passed) // too late to abort
	} else {
		_ = p.notify(refs.Aborted, p.Updates)
	}
	return p.failures
}

func (p *pending) notify(state refs.State, updates []refs.Update) error {
	if p.Hook == nil {
		return nil
	}
	return p.Hook(state, updates)
}

func (n *Node) commitAll(r *replica) {
	for group := r.queue.take(); len(group) > 0; group = r.queue.take() {
		seq, err := n.commitGroup(n.ctx, r, group)
		if err == nil {
			// Gates and hooks go on to read the result. The commit stands even if they cannot.
			n.warnIf("could not update the cache after a push", n.catchUp(n.ctx, r, seq), "repo_id", r.id)
		} else {
			err = n.hideInternal(r.id, n.pushError(err))
		}
		for _, p := range group {
			if err != nil {
				p.fail(err)
			}
			close(p.done)
		}
	}
}

// commitGroup uploads what this node alone has, and then decides the changes in one transaction.
// It returns the seq that shows the outcome.
//
// Connectivity was checked against this node's files. Each of those is uploaded now or was in the
// ledger, where only a prune loses objects. So the check holds unless there has been a prune since
// the request began, and then it is made again.
func (n *Node) commitGroup(ctx context.Context, r *replica, group []*pending) (ledger.Seq, error) {
	var updates []refs.Update
	for _, p := range group {
		updates = append(updates, p.Updates...)
	}
	checkedAt := r.readers.oldest()
	for range maxRereads {
		files, shallow, err := n.listUnshared(ctx, r, group, &checkedAt)
		if err != nil {
			return 0, fmt.Errorf("list the new files of the repository %s: %w", r.id, err)
		}
		uploads, err := n.upload(ctx, r.id, files)
		if err != nil {
			return 0, err
		}
		tx, err := n.ledger.Lock(ctx, r.id, uploads, updates)
		if err != nil {
			return 0, fmt.Errorf("lock the repository %s: %w", r.id, err)
		}
		if tx.Pruned == checkedAt {
			return decide(ctx, tx, group, shallow, len(uploads) > 0)
		}
		tx.Close()
		if err := n.catchUp(ctx, r, tx.Seq); err != nil {
			return 0, fmt.Errorf("catch up with a prune of the repository %s: %w", r.id, err)
		}
	}
	return 0, errPruned
}

// listUnshared returns the files and shallow commits that the ledger lacks. First, if the replica has been
// pruned since checkedAt, it fails the changes that are no longer connected.
func (n *Node) listUnshared(ctx context.Context, r *replica, group []*pending, checkedAt *ledger.Seq) (files []localFile, shallow shallowEdit, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if *checkedAt != r.pruned() {
		if err := n.recheck(ctx, r, group); err != nil {
			return nil, shallow, err
		}
		*checkedAt = r.pruned()
	}
	if shallow, err = r.unsharedShallow(); err != nil {
		return nil, shallow, err
	}
	files, err = r.unshared()
	return files, shallow, err
}

func (n *Node) recheck(ctx context.Context, r *replica, group []*pending) error {
	opened, err := n.pool.Open(r.dir)
	if err != nil {
		return err
	}
	defer opened.Close()
	view, err := opened.Snapshot()
	if err != nil {
		return err
	}
	defer view.Close()
	knownTips := view.Tips(refs.Scope{})
	for _, p := range group {
		var tips []object.ID
		for _, u := range p.Updates {
			if !u.New.IsZero() {
				tips = append(tips, u.New)
			}
		}
		if connected, err := isConnected(ctx, view, tips, knownTips); err != nil {
			return err
		} else if !connected {
			p.fail(errPruned)
		}
	}
	return nil
}

// isConnected reports whether all that tips reach is stored, given that all that knownTips reach is.
func isConnected(ctx context.Context, view *repo.Snapshot, tips, knownTips []object.ID) (bool, error) {
	if len(tips) == 0 {
		return true, nil
	}
	needed, err := view.NewObjects(ctx, tips, knownTips)
	if errors.Is(err, object.ErrMissing) {
		return false, nil
	}
	return err == nil && !slices.ContainsFunc(needed, func(id object.ID) bool { return !view.Has(id) }), err
}

func decide(ctx context.Context, tx *ledger.Tx, group []*pending, shallow shallowEdit, changed bool) (ledger.Seq, error) {
	defer tx.Close()
	var displaced []string
	for _, p := range group {
		if !p.settled {
			p.failures, p.passed = tx.Move(p.Transaction)
		}
		if len(p.passed) > 0 {
			changed = true
			displaced = append(displaced, p.displaced...)
		}
	}
	if !changed {
		return tx.Seq, nil
	}
	if err := shareShallow(ctx, tx, shallow); err != nil {
		return 0, err
	}
	tx.Freshen(displaced) // if a tip is left unreachable, its grace period starts now
	return tx.Seq + 1, tx.Commit(ctx)
}
