package cluster

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"weak"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// hookRefs is a gate, to be placed after the hooks. A hook that moves refs with git moves them in this
// node's cache only; the gate commits them to the cluster, for proc-receive before the report.
type hookRefs struct {
	gate.AllowAll
	node *Node
}

func (g hookRefs) Inspect(_ context.Context, p *gate.Push) error {
	if !slices.ContainsFunc(p.Commands, func(c *gate.Command) bool { return c.Claimed }) {
		return nil
	}
	opened := p.View.Repo()
	undone := g.node.undone.Load()
	p.BeforeRefs = append(p.BeforeRefs, func(ctx context.Context) error {
		err := g.node.commitLocalRefs(ctx, opened)
		now, readErr := opened.Refs().Snapshot()
		err = cmp.Or(err, readErr)
		for _, c := range p.Commands {
			if len(c.Updates()) > 0 && (err != nil || !updatesStand(now, p.Scope, c.Updates(), g.node.undone.Load() != undone)) {
				c.Refuse("the cluster did not take what the proc-receive hook did", "Fetch, then push again.")
			}
		}
		return err
	})
	return nil
}

// updatesStand reports whether the updates that a hook reported still stand. A hook may report a ref and
// not move it, so the old value passes too, unless it may be there because a change was undone.
func updatesStand(now *refs.Snapshot, scope refs.Scope, reported []gate.Update, strict bool) bool {
	return !slices.ContainsFunc(reported, func(u gate.Update) bool {
		ref, _ := now.Resolve(scope.Qualify(u.Ref))
		is := func(id object.ID) bool { return ref.ID == id || ref.ID.IsZero() && id.IsZero() }
		return !is(u.New) && (strict || !is(u.Old))
	})
}

func (g hookRefs) Finished(ctx context.Context, p *gate.Push) {
	g.node.warnIf("refs that a hook moved were not shared", g.node.commitLocalRefs(ctx, p.View.Repo()), "repo", p.Repo)
}

// commitLocalRefs commits the differences between a replica's refs and the ledger's. What the ledger
// refuses is undone.
func (n *Node) commitLocalRefs(ctx context.Context, opened *repo.Repo) error {
	r := n.cache.useDir(opened.Dir())
	if r == nil {
		return nil
	}
	defer n.cache.done(r)
	r.committingLocal.Lock()
	defer r.committingLocal.Unlock()
	found, err := n.localRefChanges(ctx, r)
	if err != nil {
		return n.pushError(err)
	} else if len(found) == 0 {
		return nil
	}
	var change repo.Change
	for _, d := range found {
		change.Updates = append(change.Updates, refs.Update{
			Name: d.local.Name, Old: d.shared.ID, New: d.local.ID, Target: d.local.Target, SkipOldCheck: d.local.Target != "",
		})
	}
	// An update would follow a symref, so one that a hook removed or replaced is put back instead.
	var refused []difference
	for i := len(found) - 1; i >= 0; i-- {
		if found[i].shared.Target != "" && found[i].local.Target == "" {
			refused = append(refused, found[i])
			found = slices.Delete(found, i, i+1)
			change.Updates = slices.Delete(change.Updates, i, i+1)
		}
	}
	for i, failure := range opened.Commit(ctx, change) {
		if failure != nil {
			refused = append(refused, found[i])
			err = failure
		}
	}
	if len(refused) == 0 {
		return nil
	}
	n.undone.Add(1)
	return errors.Join(err, r.undo(opened, refused))
}

func (n *Node) localRefChanges(ctx context.Context, r *replica) ([]difference, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now, err := n.localRefs(r)
	if err != nil {
		return nil, err
	}
	r.watch.observe(now)
	if !r.watch.touched {
		return nil, nil
	}
	// The ledger says which refs it changed since the disk's seq. In all others, a difference was made by another program.
	all, err := n.ledger.Read(ctx, r.id, 0)
	if err != nil {
		return nil, err
	}
	recent, err := n.ledger.Read(ctx, r.id, r.seq())
	if err != nil {
		return nil, err
	}
	changedSince := map[refs.Name]bool{}
	for _, ref := range recent.Refs {
		changedSince[ref.Name] = true
	}
	r.watch = refWatch{left: weak.Make(now)}
	return slices.DeleteFunc(differences(now, all), func(d difference) bool { return recent.AllRefs || changedSince[d.local.Name] }), nil
}

func (n *Node) localRefs(r *replica) (*refs.Snapshot, error) {
	opened, err := n.pool.Open(r.dir)
	if err != nil {
		return nil, err
	}
	defer opened.Close()
	return opened.Refs().Snapshot()
}

// undo puts back the refs that no catch-up has overwritten since.
func (r *replica) undo(opened *repo.Repo, refused []difference) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	view, err := opened.Snapshot()
	if err != nil {
		return err
	}
	defer view.Close()
	return moveRefs(view, slices.DeleteFunc(refused, func(d difference) bool {
		ref, _ := view.Refs.Resolve(d.local.Name)
		return !stored(ref).Same(d.local)
	}))
}
