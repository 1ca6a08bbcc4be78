package push

import (
	"context"
	"errors"
	"fmt"

	"packd/internal/base/limits"
	"packd/internal/git/fsck"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// receive reads the pack and the certificate into a quarantine.
func (a *attempt) receive(ctx context.Context) error {
	pack := a.peer.pack()
	if tips, _ := a.tips(); pack == nil && a.Certificate == nil && len(tips) == 0 {
		return nil
	}
	opts, err := a.quarantineOptions()
	if err != nil {
		return a.unpackFailed(err)
	}
	if a.quarantine, err = a.view.NewQuarantine(opts); err != nil {
		return a.unpackFailed(err)
	}
	if pack != nil {
		err = a.quarantine.Receive(ctx, pack)
		a.Bytes, a.Objects = a.quarantine.Bytes(), a.quarantine.Count()
	}
	if err == nil && a.Certificate != nil {
		_, err = a.quarantine.WriteObject(object.TypeBlob, a.Certificate.Raw)
	}
	if err != nil {
		return a.unpackFailed(err)
	}
	a.View, a.Quarantine = a.quarantine.View(), a.quarantine
	return nil
}

func (a *attempt) quarantineOptions() (repo.QuarantineOptions, error) {
	opts := repo.QuarantineOptions{
		RejectThin: a.opts.RejectThin, Unchecked: a.opts.SkipConnectivity,
		Progress: a.peer.progress, Received: a.peer.received, Inflating: a.opts.Inflating,
	}
	if !a.trusted {
		opts.Scope = new(a.scope.Union(a.fetchScope()))
	}
	opts.MaxInput, _ = a.packLimit()
	if !a.opts.GitDefaults {
		opts.Claim = a.claimRoom
		opts.CheckMoved = a.checkMoved
		opts.InMemory = a.Certificate == nil // which is stored as a loose object
	}
	opts.Known = a.likelyBases()
	if !a.fsck {
		return opts, nil
	}
	rules, err := fsck.SettingsFrom(a.view.Config, a.repo.Dir(), "receive.fsck", !a.opts.GitDefaults)
	if err != nil {
		return opts, err
	}
	if err := rules.SetDefaults(a.opts.Fsck); err != nil {
		return opts, err
	}
	rules.Warn = a.warn
	opts.Fsck = fsck.New(a.view.Format(), rules)
	return opts, nil
}

func (a *attempt) fetchScope() refs.Scope {
	return refs.NewScope(a.view.Config, "uploadpack", a.opts.Namespace)
}

// likelyBases are tips that the pusher can see and has probably built on. With them, most pushes
// never look at the other refs.
func (a *attempt) likelyBases() (ids []object.ID) {
	for _, c := range a.Pending() {
		if !c.Old.IsZero() && c.Old == a.Current(c.Target) && a.scope.Visible(a.scope.Qualify(c.Target)) {
			ids = append(ids, c.Old)
		}
	}
	return ids
}

// packLimit is the lower of the repository's bound and the gate's, if any, with advice that names it.
func (a *attempt) packLimit() (limits.Bytes, string) {
	if a.maxInput > 0 && (a.MaxPack == 0 || a.maxInput < a.MaxPack) {
		return a.maxInput, "That is the repository's receive.maxInputSize.\n" + smallerPushAdvice
	}
	return a.MaxPack, a.MaxPackAdvice
}

// tips returns the new ids of the pending commands that have one, and those commands.
func (a *attempt) tips() (ids []object.ID, commands []*gate.Command) {
	for _, c := range a.Commands {
		if c.Pending() && !c.IsDelete() {
			ids, commands = append(ids, c.New), append(commands, c)
		}
	}
	return ids, commands
}

// connect refuses the commands whose history is incomplete.
func (a *attempt) connect(ctx context.Context) error {
	tips, commands := a.tips()
	if len(tips) == 0 || a.opts.SkipConnectivity {
		return nil
	}
	connections, err := a.quarantine.Connect(ctx, tips, a.shallow)
	if err != nil {
		return inStep("check connectivity", err)
	}
	for i, c := range commands {
		switch connErr, root := connections[i].Err, connections[i].ShallowRoot; {
		case isLimit(connErr):
			refusal := a.explain(connErr)
			c.Refuse(refusal.Reason, refusal.Advice)
		case errors.Is(connErr, repo.ErrHiddenHistory), connErr == nil && !root.IsZero() && !a.shallowUpdate:
			c.Refuse("shallow update not allowed", fmt.Sprintf("Your clone is shallow, and the server lacks the history before %s too.\n"+
				"Run 'git fetch --unshallow' against the origin of your clone, and push again.", root.Short()))
		case connErr != nil && a.opts.GitDefaults && a.fsck && a.View.Has(c.New):
			return a.unpackFailed(connErr) // to Git's fsck, one broken link fails the whole pack
		case connErr != nil:
			c.Refuse("missing necessary objects", a.describe(connErr)+"\nFetch, check your repository with 'git fsck', and push again.")
		}
	}
	a.ShallowRoots = a.pendingShallowChange().Roots
	return nil
}

func (a *attempt) pendingShallowChange() repo.ShallowChange {
	if a.quarantine == nil {
		return repo.ShallowChange{}
	}
	tips, _ := a.tips()
	return a.quarantine.ShallowChange(tips)
}

// migrate makes the objects of the accepted commands part of the repository.
func (a *attempt) migrate(ctx context.Context) error {
	if a.quarantine == nil {
		return nil
	}
	a.Quarantine = nil
	err := a.migrateWithinQuota(ctx)
	if refused, ok := errors.AsType[*claimError](err); ok {
		return refused.shown
	}
	if err == nil && len(a.BeforeRefs) > 0 { // hooks use the objects before Commit syncs them
		err = a.quarantine.Sync()
	}
	if err == nil || isLimit(err) {
		return err
	}
	return &gate.Refusal{Reason: "unable to migrate objects to permanent storage", Advice: a.explain(inStep("migrate the objects", err)).Advice}
}
