package repo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Change is a push that its gate has passed: these objects are added, and these refs move.
type Change struct {
	Quarantine *Quarantine // already migrated; nil if no object came with the change
	refs.Transaction
}

// Backend commits a Change in place of the repository's own ref store, as a cluster's database does.
type Backend interface {
	Commit(context.Context, *Repo, Change) []error
	// CatchUp brings into the repository's directory what others have committed.
	CatchUp(context.Context, *Repo) error
}

// Commit is the one place where refs move. It returns an error for each update, and what succeeded
// is durable.
func (r *Repo) Commit(ctx context.Context, change Change) []error {
	s, release, err := r.prepare(change)
	if err != nil {
		return slices.Repeat([]error{err}, len(change.Updates))
	}
	defer release()
	change.Sync = change.Quarantine.Sync
	change.Peel = func(id object.ID) (object.ID, error) { return s.PeelRef(refs.Ref{ID: id}) }
	for _, update := range change.Updates {
		if !update.Old.IsZero() && !r.options.GitDefaults {
			s.objects.Freshen(update.Old) // if this leaves it unreachable, its grace period starts now
		}
	}
	var failures []error
	if r.options.Backend != nil {
		failures = r.options.Backend.Commit(ctx, r, change)
	} else {
		failures = r.refs.Commit(change.Transaction)
	}
	for i, update := range change.Updates {
		if failures[i] == nil && !update.Old.IsZero() && !update.SkipOldCheck && update.Target == "" {
			r.NoteDisplaced(update.Name, update.Old)
		}
	}
	s.rewriteIndexIfDue()
	return failures
}

// prepare returns a view of the change's objects, which cannot be pruned until release.
func (r *Repo) prepare(change Change) (s *Snapshot, release func(), err error) {
	if q := change.Quarantine; q != nil && q.pruneLock != nil {
		if r.options.Backend != nil || change.Hook != nil { // they read the objects before any Sync
			err = q.publish()
		}
		return q.view, func() {}, err
	}
	var targets []object.ID
	for _, update := range change.Updates {
		if !update.New.IsZero() {
			targets = append(targets, update.New)
		}
	}
	// A change that names no object takes no lock, which could deadlock: its push may hold the lock
	// already, and a prune may be waiting for that one while it holds the entry lock.
	var pruneLock *durable.Lock
	if len(targets) > 0 {
		if pruneLock, err = r.blockPruning(); err != nil {
			return nil, nil, err
		}
	}
	if err = r.checkNotPruned(targets); err == nil {
		s, err = r.Snapshot()
	}
	if err != nil {
		pruneLock.Release()
		return nil, nil, err
	}
	return s, func() {
		s.Close()
		pruneLock.Release()
	}, nil
}

// checkNotPruned checks that objects are still stored. That covers all that they reach, since
// pruning never keeps an object without those. Call it while pruning is blocked.
func (r *Repo) checkNotPruned(ids []object.ID) error {
	if len(ids) == 0 {
		return nil
	}
	now, err := r.objects.View()
	if err != nil {
		return err
	}
	defer now.Close()
	if slices.ContainsFunc(ids, func(id object.ID) bool { return !now.Has(id) }) {
		return ErrPruned
	}
	return nil
}

// blockPruning keeps every process from pruning, by a shared lock on the object directory. It is taken
// under an entry lock on the pack directory. A waiting prune holds that one, so new pushes cannot starve it.
func (r *Repo) blockPruning() (*durable.Lock, error) {
	entryLock, err := durable.Flock(r.PackDir(), durable.Shared)
	if err != nil && !filestamp.IsAbsent(err) {
		return nil, err
	}
	defer entryLock.Release()
	return durable.Flock(r.ObjectDir(), durable.Shared)
}

// ErrBusy reports that pushes did not pause for long enough.
var ErrBusy = errors.New("a push is taking long to finish")

// PausePushes waits, for at most timeout, until no push is between migrating its objects and moving
// its refs, and blocks further pushes until resume is called.
func (r *Repo) PausePushes(ctx context.Context, timeout time.Duration) (resume func(), err error) {
	lock, err := r.lockOutPushes(ctx, timeout)
	if err != nil {
		return nil, fmt.Errorf("pause pushes: %w", err)
	}
	return lock.Release, nil
}

func (r *Repo) lockOutPushes(ctx context.Context, timeout time.Duration) (*durable.Lock, error) {
	entryLock, err := durable.Flock(r.PackDir(), durable.Exclusive)
	if err != nil {
		return nil, err
	}
	defer entryLock.Release()
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		lock, err := durable.Flock(r.ObjectDir(), durable.TryExclusive)
		if !errors.Is(err, durable.ErrHeld) {
			return lock, err
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return nil, ErrBusy
}
