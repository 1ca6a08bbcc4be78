package repo

import (
	"context"
	"errors"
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

// Backend decides a Change in place of the repository's own ref store, as a cluster's database does.
type Backend interface {
	Commit(context.Context, *Repo, Change) []error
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
	if r.options.OnCommit != nil && slices.Contains(failures, nil) {
		r.options.OnCommit(r)
	}
	return failures
}

// prepare returns a view of the change's objects, which cannot be pruned until release.
func (r *Repo) prepare(change Change) (s *Snapshot, release func(), err error) {
	if q := change.Quarantine; q != nil && q.hold != nil {
		return q.view, func() {}, nil
	}
	var targets []object.ID
	for _, update := range change.Updates {
		if !update.New.IsZero() {
			targets = append(targets, update.New)
		}
	}
	// A change that names no object needs no hold. Its push may have one already, for which a prune
	// waits while it keeps the turnstile shut.
	var hold *durable.Lock
	if len(targets) > 0 {
		if hold, err = r.holdObjects(); err != nil {
			return nil, nil, err
		}
	}
	if err = r.checkStillThere(targets); err == nil {
		s, err = r.Snapshot()
	}
	if err != nil {
		hold.Release()
		return nil, nil, err
	}
	return s, func() { s.Close(); hold.Release() }, nil
}

// checkStillThere is the push's half of its agreement with pruning, which never keeps an object
// without what that object reaches.
func (r *Repo) checkStillThere(ids []object.ID) error {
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

// holdObjects keeps every process from pruning. Pushes pass a turnstile, the pack directory, on
// their way to the lock, so that a steady stream of them cannot starve a prune.
func (r *Repo) holdObjects() (*durable.Lock, error) {
	turnstile, err := durable.Flock(r.PackDir(), durable.Shared)
	if err != nil && !filestamp.IsAbsent(err) {
		return nil, err
	}
	defer turnstile.Release()
	return durable.Flock(r.ObjectDir(), durable.Shared)
}

// ErrBusy reports that pushes did not pause for long enough.
var ErrBusy = errors.New("a push is taking long to finish")

// PausePushes waits, for at most patience, until no push is between its objects and its refs, and
// keeps it so until resume is called.
func (r *Repo) PausePushes(ctx context.Context, patience time.Duration) (resume func(), err error) {
	turnstile, err := durable.Flock(r.PackDir(), durable.Exclusive)
	if err != nil {
		return nil, err
	}
	defer turnstile.Release()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(2 * time.Millisecond) {
		lock, err := durable.Flock(r.ObjectDir(), durable.TryExclusive)
		if !errors.Is(err, durable.ErrHeld) {
			return lock.Release, err
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return nil, ErrBusy
}
