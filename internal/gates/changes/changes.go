// Package changes is the gate that lands a push to refs/for/<branch>/<topic> as refs/changes/<n>/head.
package changes

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/records/database"
)

const (
	proposalPrefix = "refs/for/"
	changePrefix   = "refs/changes/"
	howToPropose   = "git push REMOTE HEAD:refs/for/BRANCH/TOPIC"
	maxProposals   = 16 // in one push
)

// number identifies a change within its repository.
type number int64

func (n number) ref() refs.Name { return refs.Name(fmt.Sprintf("%s%d/head", changePrefix, n)) }

// numberOf returns the change under which a ref lies, or 0.
func numberOf(name refs.Name) number {
	rest, _ := strings.CutPrefix(string(name), changePrefix)
	digits, _, _ := strings.Cut(rest, "/")
	if n, err := strconv.ParseUint(digits, 10, 40); err == nil && digits[0] != '0' {
		return number(n)
	}
	return 0
}

// Gate redirects proposals, and keeps each change for its author.
type Gate struct {
	DB  *database.DB // needs Schema
	Log *slog.Logger
}

// reserved holds the numbers that were taken for a push's commands.
var reserved gate.Key[map[*gate.Command]number]

func isProposal(c *gate.Command) bool {
	return c.Requested.Ref.Under(proposalPrefix) && !c.IsDelete()
}

// Authorize must come before the gates that judge refs by name, so that they see the real one.
func (g *Gate) Authorize(ctx context.Context, p *gate.Push) error {
	var proposals, direct []*gate.Command
	for _, c := range p.Commands {
		switch {
		case !c.Pending():
		case isProposal(c):
			proposals = append(proposals, c)
		case c.Target.Under(changePrefix) || c.Ref.Under(proposalPrefix):
			direct = append(direct, c)
		}
	}
	if len(proposals)+len(direct) == 0 || p.Repo.IsNostr() {
		return nil
	}
	if err := g.authorizeDirect(ctx, p, direct); err != nil {
		return err
	}
	reserved.Set(p, map[*gate.Command]number{})
	return g.propose(ctx, p, proposals)
}

// authorizeDirect judges commands that name a change's ref, or delete one under refs/for/.
func (g *Gate) authorizeDirect(ctx context.Context, p *gate.Push, commands []*gate.Command) error {
	if len(commands) == 0 {
		return nil
	}
	authors, err := g.authors(ctx, p.RepoID)
	if err != nil {
		return fmt.Errorf("list the changes of %s: %w", p.Repo, err)
	}
	for _, c := range commands {
		n := numberOf(c.Target)
		author, known := authors[n]
		known = known && c.Target == n.ref() && !p.Current(c.Target).IsZero()
		switch {
		case known && author == p.User && author != ident.Anonymous:
			if c.Base, err = g.branchOf(ctx, p.RepoID, n); err != nil {
				return fmt.Errorf("find the branch of change %d: %w", n, err)
			}
		case c.IsDelete() && p.Access.Role >= perm.Write:
		case known:
			c.Refuse("not your change", fmt.Sprintf("Only its author can update change %d. Propose your own version with: %s", n, howToPropose))
		case p.Access.RefsFor || p.Access.Role == perm.Read:
			c.Refuse("no such change", "The server numbers changes. Propose one with: "+howToPropose)
		}
	}
	return nil
}

func (g *Gate) propose(ctx context.Context, p *gate.Push, commands []*gate.Command) error {
	_, hookTakesRefs := p.View.Config.Get("receive.procReceiveRefs")
	for i, c := range commands {
		branch, topic := splitProposal(p, c.Ref)
		switch {
		case !p.Access.RefsFor && hookTakesRefs:
		case !p.Access.RefsFor:
			c.Refuse("refs/for is off", fmt.Sprintf("Push to a branch, or ask an administrator for: packd repo set %s --refs-for", p.Repo))
		case p.User == ident.Anonymous:
			c.Refuse("login required", "A change needs an author: push over HTTP or SSH.")
		case i >= maxProposals:
			c.Refuse("too many changes", fmt.Sprintf("Propose at most %d changes in one push.", maxProposals))
		case branch == "":
			c.Refuse("no such branch", "Name a branch that exists, and then a topic: "+howToPropose)
		default:
			if err := g.redirect(ctx, p, c, proposal{p.RepoID, p.User, branch, topic}); err != nil {
				return err
			}
		}
	}
	return nil
}

// splitProposal finds the branch, whose name may have slashes just as the topic's may.
// A hidden branch counts as missing, so that the answer does not reveal it.
func splitProposal(p *gate.Push, name refs.Name) (branch refs.Name, topic string) {
	rest := strings.TrimPrefix(string(name), proposalPrefix) + "/"
	visible := p.Visibility()
	for at := range len(rest) {
		if rest[at] != '/' {
			continue
		}
		branch = refs.Name("refs/heads/" + rest[:at])
		if visible(branch) && !p.Current(branch).IsZero() {
			return branch, strings.TrimSuffix(rest[at+1:], "/")
		}
	}
	return "", ""
}

func (g *Gate) redirect(ctx context.Context, p *gate.Push, c *gate.Command, proposed proposal) error {
	n, err := g.find(ctx, p, proposed)
	if n == 0 && err == nil {
		if n, err = g.reserve(ctx, proposed, highestRef(p)); err == nil {
			reserved.Get(p)[c] = n
		}
	}
	if err != nil {
		return fmt.Errorf("number a change to %s: %w", proposed.branch, err)
	}
	for _, other := range p.Commands {
		if other.Pending() && other.Target == n.ref() {
			c.Refuse("multiple updates", fmt.Sprintf("This push already updates change %d: name it once.", n))
			return nil
		}
	}
	c.Redirect(n.ref(), p.Current(n.ref()))
	c.Base = proposed.branch
	return nil
}

// highestRef makes room for changes that came with a copied or mirrored repository.
func highestRef(p *gate.Push) (highest number) {
	for ref := range p.View.Refs.All(string(p.Scope.Qualify(changePrefix))) {
		name, _ := p.Scope.Strip(ref.Name)
		highest = max(highest, numberOf(name))
	}
	return highest
}

// Inspect refuses a change that is not a commit, and reports one that was rewritten as forced.
func (g *Gate) Inspect(ctx context.Context, p *gate.Push) error {
	for _, c := range p.Commands {
		if !c.Pending() || !isProposal(c) || c.Ref == c.Requested.Ref {
			continue
		}
		kind, _, err := p.View.Stat(c.New)
		if err != nil {
			return err
		}
		if kind != object.TypeCommit {
			c.Refuse("not a commit", fmt.Sprintf("A change is a commit, and this is a %s.", kind))
		}
		forced, err := p.Forced(ctx, c)
		if err != nil {
			return err
		}
		c.Report(gate.Result{Ref: c.Ref, Old: new(c.Old), Forced: forced})
	}
	return nil
}

// Finished tells the pusher the change's number, or gives back one that was not used.
func (g *Gate) Finished(ctx context.Context, p *gate.Push) {
	for _, c := range p.Commands {
		if !isProposal(c) {
			continue
		}
		n, isNew := reserved.Get(p)[c]
		switch {
		case c.Refusal() != nil && isNew && p.Current(n.ref()).IsZero():
			if err := g.release(ctx, p.RepoID, n); err != nil {
				g.Log.Warn("a change's number stays unused", "repo", p.Repo, "change", int64(n), "error", err)
			}
		case c.Refusal() == nil && c.Ref != c.Requested.Ref:
			verb := map[bool]string{true: "Opened", false: "Updated"}[isNew]
			fmt.Fprintf(p.Messages, "%s change %d. To try it: git fetch REMOTE %s\n", verb, numberOf(c.Ref), c.Ref)
		}
	}
}
