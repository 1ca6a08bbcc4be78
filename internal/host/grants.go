package host

import (
	"context"
	"errors"
	"io/fs"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/git/gate"
)

// grants is the first gate of every push. It refuses what the caller's role does not cover.
type grants struct {
	gate.AllowAll
	host   *Host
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

// Inspect makes sure that the push lands only under the path that the gates have judged it by.
func (g grants) Inspect(_ context.Context, p *gate.Push) error {
	p.BeforeRefs = append(p.BeforeRefs, func(ctx context.Context) error {
		e, err := g.host.Store.Find(ctx, p.Repo)
		if errors.Is(err, fs.ErrNotExist) || err == nil && (e.ID != p.RepoID || e.Path != p.Repo) {
			return &gate.Refusal{Reason: "the repository was renamed or removed during the push", Advice: "Nothing was changed. Push again."}
		}
		return err
	})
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
