package host

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/git/gate"
)

// grants is the first gate of every push. It refuses what the caller's role does not cover.
type grants struct {
	gate.AllowAll
	caller Caller
	repo   *Handle
}

// mayPush reports whether the caller could land anything at all.
func (g grants) mayPush() bool {
	return g.mayWrite() || g.repo.Access.RefsFor && !g.caller.Anonymous()
}

func (g grants) mayWrite() bool {
	return g.repo.Access.Role >= perm.Write || g.repo.Path.IsNostr() && g.caller.Protocol != ident.Git
}

// commandsWorthKeeping bounds the commands of a caller who cannot write, whose push is mostly or
// wholly refused. It is zero for all others.
func (g grants) commandsWorthKeeping() int {
	const enoughToExplain = 1000
	const twoNostrStates = 40_000 // one's refs are deleted, and the other's made
	switch {
	case g.repo.Access.Role >= perm.Write:
		return 0
	case g.mayWrite():
		return twoNostrStates + enoughToExplain
	}
	return enoughToExplain
}

func (g grants) Authorize(_ context.Context, p *gate.Push) error {
	if g.mayWrite() {
		return nil
	}
	advice := g.caller.lacks(perm.Write, p.Repo).Error()
	if g.mayPush() {
		advice += "\nTo propose a change instead, push to refs/for/<branch>/<topic>."
	}
	for _, c := range p.Pending() {
		proposal := c.Ref.Under("refs/for/") || c.Ref.Under("refs/changes/")
		if !g.mayPush() || !proposal { // the gate for changes judges the rest
			c.Refuse("no write access", advice)
		}
	}
	return nil
}

func (grants) Finished(ctx context.Context, p *gate.Push) {
	r := observe.From(ctx)
	for _, c := range p.Commands {
		refusal := c.Refusal()
		if refusal == nil {
			r.Landed++
			continue
		}
		r.Declined++
		if r.Err == nil {
			r.Outcome, r.Err = observe.Refused, refusal
		}
	}
}
