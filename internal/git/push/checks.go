package push

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Bounds on names, so that every client can store them as files, with ".lock" appended.
const (
	maxNameBytes      = 1000
	maxComponentBytes = 250
)

// checkNames refuses invalid, hidden and duplicate names, so that no gate has to.
func (a *attempt) checkNames(context.Context) error {
	byTarget := make(map[refs.Name]*gate.Command, len(a.Commands))
	for _, c := range a.Commands {
		a.checkName(c)
		if !c.Pending() {
			continue
		}
		if first, ok := byTarget[c.Target]; ok {
			checkAlias(first, c)
		} else {
			byTarget[c.Target] = c
		}
	}
	return nil
}

func (a *attempt) checkName(c *gate.Command) {
	rest, underRefs := strings.CutPrefix(string(c.Ref), "refs/")
	if !underRefs || refs.CheckName(c.Ref) != nil || !c.IsDelete() && !strings.Contains(rest, "/") {
		c.Refuse("funny refname", "Push to a name like refs/heads/topic, which passes 'git check-ref-format'.")
		return
	}
	if !a.opts.GitDefaults && !c.IsDelete() && tooLong(c.Ref) {
		c.Refuse("ref name too long", fmt.Sprintf("Use a name of at most %d bytes, and %d between slashes.", maxNameBytes, maxComponentBytes))
		return
	}
	full := a.scope.Qualify(c.Ref)
	hidden := a.scope.Hidden(full)
	if ref, ok := a.view.Refs.Resolve(full); ok && ref.Target != "" {
		target, inside := a.scope.Strip(ref.Target)
		if inside {
			c.Target = target
		}
		hidden = hidden || !inside || a.scope.Hidden(ref.Target)
	}
	const advice = "The repository's hideRefs setting reserves this name. Leave it out of the push."
	if hidden && c.IsDelete() {
		c.Refuse("deny deleting a hidden ref", advice)
	} else if hidden {
		c.Refuse("deny updating a hidden ref", advice)
	}
}

func tooLong(name refs.Name) bool {
	for component := range strings.SplitSeq(string(name), "/") {
		if len(component) > maxComponentBytes {
			return true
		}
	}
	return len(name) > maxNameBytes
}

// checkAlias checks two commands that move the same ref.
func checkAlias(first, second *gate.Command) {
	var reason, advice string
	switch {
	case first.Ref == second.Ref:
		reason = "multiple updates"
		advice = fmt.Sprintf("multiple updates for ref '%s' not allowed: name it once.", first.Ref)
	case first.Old != second.Old || first.New != second.New:
		reason = "inconsistent aliased update"
		advice = fmt.Sprintf("refusing inconsistent update of '%s' and '%s', which are one ref: push only one of them.", first.Ref, second.Ref)
	default:
		return
	}
	first.Refuse(reason, advice)
	second.Refuse(reason, advice)
}

// checkCommands applies the repository's settings that need no objects.
func (a *attempt) checkCommands(context.Context) (err error) {
	if a.checkedOut, err = a.checkedOutBranches(); err != nil {
		return inStep("find the checked-out branches", err)
	}
	for _, c := range a.Pending() {
		if c.Claimed {
			a.claimed = append(a.claimed, c)
		} else {
			a.checkCommand(c)
		}
	}
	return nil
}

func (a *attempt) checkCommand(c *gate.Command) {
	if a.checkedOut[c.Target] {
		a.checkCurrentBranch(c)
	}
	if c.IsDelete() && !c.Old.IsZero() {
		a.checkDeletion(c)
	}
	// The transaction compares again. Refusing now avoids receiving the pack, and lets gates rely on Old.
	if err := refs.CheckOld(c.Old, a.Current(c.Target)); err != nil && !a.opts.GitDefaults {
		a.refuseInTransaction(c, a.explainRef(c.Ref, err))
	}
}

func (a *attempt) checkCurrentBranch(c *gate.Command) {
	const reason = "branch is currently checked out"
	switch a.currentBranch {
	case denyIgnore:
	case denyWarn:
		a.warn("updating the current branch")
	case denyUpdateInstead:
		c.Refuse(reason, "packd does not update work trees, as receive.denyCurrentBranch=updateInstead asks.\n"+
			"Push to another branch, and merge it in the work tree.")
	default:
		c.Refuse(reason, "Moving it would leave its work tree and index behind. Push to another branch,\n"+
			"or set receive.denyCurrentBranch to 'warn' or 'ignore' in the remote repository.")
	}
}

func (a *attempt) checkDeletion(c *gate.Command) {
	if a.denyDeletes && (c.Ref.IsBranch() || c.Target.IsBranch()) {
		c.Refuse("deletion prohibited", "The repository sets receive.denyDeletes. Ask its administrator to delete the branch.")
		return
	}
	head, _ := a.view.Refs.Resolve(refs.Head)
	if head.Target != a.scope.Qualify(c.Target) && !a.checkedOut[c.Target] {
		return
	}
	switch {
	case a.deleteCurrent == denyIgnore, a.deleteCurrent == denyUnset && a.OwnsHead:
	case a.deleteCurrent == denyWarn:
		a.warn("deleting the current branch")
	default:
		c.Refuse("deletion of the current branch prohibited", "New clones check this branch out. Have the repository's HEAD pointed at another\n"+
			"branch first, or receive.denyDeleteCurrent set to 'warn' or 'ignore'.")
	}
}

// checkHistories applies the rules that look at the new objects.
func (a *attempt) checkHistories(ctx context.Context) error {
	for _, c := range a.Pending() {
		if c.Claimed {
			continue
		}
		if err := a.checkHistory(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

func (a *attempt) checkHistory(ctx context.Context, c *gate.Command) error {
	if !c.Pending() || c.IsDelete() || !c.Ref.IsBranch() && !c.Target.IsBranch() {
		return nil
	}
	kind, _, err := a.View.Stat(c.New)
	if err != nil {
		return inStep("read the new tip of "+string(c.Ref), err)
	}
	if kind != object.TypeCommit {
		c.Refuse("invalid new value provided", fmt.Sprintf(
			"trying to write non-commit object %s to branch '%s': push a %s under refs/tags/.", c.New, c.Ref, kind))
		return nil
	}
	if !a.denyNonFastForwards {
		return nil
	}
	forced, err := a.Forced(ctx, c)
	if err != nil {
		return inStep("check for a fast-forward of "+string(c.Ref), err)
	}
	if forced {
		c.Refuse("non-fast-forward", "The repository sets receive.denyNonFastForwards, so branches only move forward.\n"+
			"Pull, then push again.")
	}
	return nil
}

// checkReleased runs the deferred checks on the commands that gates claimed and have now released.
func (a *attempt) checkReleased(ctx context.Context) error {
	for _, c := range a.claimed {
		if c.Claimed || !c.Pending() {
			continue
		}
		a.checkCommand(c)
		if err := a.checkHistory(ctx, c); err != nil {
			return err
		}
	}
	a.claimed = slices.DeleteFunc(a.claimed, func(c *gate.Command) bool { return !c.Claimed })
	return nil
}
