package push

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// moveRefs commits the pending commands.
func (a *attempt) moveRefs(ctx context.Context) error {
	if err := a.updateShallow(); err != nil {
		return inStep("update the shallow file", err)
	}
	for a.Alive() {
		commands := a.Pending()
		failures := a.commit(ctx, commands)
		a.committed = errors.Join(failures...) == nil
		if a.Idempotent && a.finishIfAlreadyApplied(commands, failures) && a.Atomic {
			continue // retry the others, which failed only because those did
		}
		a.record(commands, failures)
	}
	a.setUnbornHead(ctx)
	return nil
}

func (a *attempt) updateShallow() error {
	change := a.pendingShallowChange()
	if len(change.Roots)+len(change.Complete) == 0 {
		return nil
	}
	if err := a.quarantine.Sync(); err != nil {
		return err
	}
	// In this order, no commit is ever left without both its parents and an entry.
	if err := a.repo.AddShallow(change.Roots); err != nil {
		return err
	}
	return a.repo.RemoveShallow(change.Complete)
}

func (a *attempt) commit(ctx context.Context, commands []*gate.Command) []error {
	transaction := refs.Transaction{Atomic: a.Atomic, Committer: a.committer(), Hook: a.transactionHook(ctx)}
	for _, c := range commands {
		transaction.Updates = append(transaction.Updates, refs.Update{Name: a.scope.Qualify(c.Ref), Old: c.Old, New: c.New})
	}
	return a.repo.Commit(ctx, repo.Change{Quarantine: a.quarantine, Transaction: transaction})
}

// finishIfAlreadyApplied finishes the commands that another push has already applied, and reports whether there were any.
func (a *attempt) finishIfAlreadyApplied(commands []*gate.Command, failures []error) (finished bool) {
	if !slices.ContainsFunc(failures, lostRace) {
		return false
	}
	now, err := a.repo.Snapshot()
	if err != nil {
		return false
	}
	defer now.Close()
	for i, c := range commands {
		ref, exists := now.Refs.Get(a.scope.Qualify(c.Ref))
		if lostRace(failures[i]) && (ref.ID == c.New || !exists && c.IsDelete()) {
			c.AlreadyTrue()
			finished = true
		}
	}
	return finished
}

func lostRace(err error) bool {
	return errors.Is(err, refs.ErrStale) || errors.Is(err, refs.ErrExists) || errors.Is(err, refs.ErrMissing)
}

// record refuses or finishes each command, as its error says.
func (a *attempt) record(commands []*gate.Command, failures []error) {
	for i, err := range failures {
		switch c := commands[i]; {
		case !c.Pending():
		case errors.Is(err, refs.ErrAtomic):
			c.Refuse(refs.ErrAtomic.Error(), "")
		case err != nil:
			a.refuseInTransaction(c, a.explainRef(c.Ref, err))
		case c.IsDelete() && c.Old.IsZero():
			a.warn("deleting a non-existent ref")
			c.AlreadyTrue()
		default:
			c.Done()
		}
	}
}

// transactionHook shows a transaction to the gates that asked to see it.
func (a *attempt) transactionHook(ctx context.Context) func(refs.State, []refs.Update) error {
	if len(a.Watchers) == 0 {
		return nil
	}
	return func(state refs.State, updates []refs.Update) error {
		for _, watcher := range a.Watchers {
			if err := watcher(ctx, state, updates); err != nil {
				return a.fromGate("show the ref transaction to a gate", err)
			}
		}
		return nil
	}
}

// refuseInTransaction refuses a command because of the state of the refs.
func (a *attempt) refuseInTransaction(c *gate.Command, refusal gate.Refusal) {
	if a.Atomic {
		refusal.Reason = refs.ErrAtomic.Error() + ": " + refusal.Reason
	}
	c.Refuse(refusal.Reason, refusal.Advice)
}

func (a *attempt) explainRef(name refs.Name, err error) gate.Refusal {
	doing := "update the ref " + string(name)
	switch {
	case lostRace(err):
		return gate.Refusal{Reason: err.Error(), Advice: "Someone else changed it during your push. Fetch, then push again."}
	case errors.Is(err, refs.ErrConflict):
		return gate.Refusal{Reason: a.describeConflict(err), Advice: "A ref cannot also be a directory of refs. Choose another name, or delete the other ref."}
	case errors.Is(err, refs.ErrLocked):
		return gate.Refusal{Reason: refs.ErrLocked.Error(), Advice: a.retryAdvice()}
	case errors.Is(err, refs.ErrUncertain):
		a.logFailure(inStep(doing, err))
		return gate.Refusal{Reason: refs.ErrUncertain.Error(), Advice: "Fetch to see its value. " + a.retryAdvice()}
	}
	return a.explain(inStep(doing, err))
}

// describeConflict names the other ref only if it is no secret, to the pusher or to readers of the push log.
func (a *attempt) describeConflict(err error) string {
	conflict, ok := errors.AsType[*refs.ConflictError](err)
	if !ok || a.scope.Visible(conflict.Existing) && a.fetchScope().Visible(conflict.Existing) {
		return err.Error()
	}
	return fmt.Sprintf("%v: cannot create '%s'", refs.ErrConflict, conflict.Name)
}

// setUnbornHead points an unborn HEAD at the first branch pushed, so that a clone has something to
// check out. Of several, it prefers one named main or master.
func (a *attempt) setUnbornHead(ctx context.Context) {
	name := a.scope.Qualify(refs.Head)
	head, _ := a.view.Refs.Resolve(name)
	if a.opts.GitDefaults || a.OwnsHead || !a.bare || !head.ID.IsZero() {
		return
	}
	unborn, _ := a.scope.Strip(head.Target)
	var branches []refs.Name
	for _, c := range a.Commands {
		if c.Refusal() == nil && !c.Claimed && !c.IsDelete() && c.Target.IsBranch() {
			branches = append(branches, c.Target)
		}
	}
	if len(branches) == 0 || slices.Contains(branches, unborn) {
		return
	}
	choice := branches[0]
	for _, usual := range []refs.Name{"refs/heads/master", "refs/heads/main"} {
		if slices.Contains(branches, usual) {
			choice = usual
		}
	}
	update := refs.Update{Name: name, Target: a.scope.Qualify(choice)} // only while it is unborn
	change := repo.Change{Transaction: refs.Transaction{Updates: []refs.Update{update}, Committer: a.committer()}}
	if err := errors.Join(a.repo.Commit(context.WithoutCancel(ctx), change)...); err != nil && !errors.Is(err, refs.ErrExists) {
		a.warn("HEAD could not be pointed at " + string(choice) + ": " + a.describe(err))
	}
}
