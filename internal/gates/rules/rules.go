// Package rules is the gate that applies the [[rule]] tables of the configuration.
package rules

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/throttle"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/signature"
)

// Sources are what rules need to know beyond the repository.
type Sources struct {
	// Keys returns all users' registered keys.
	Keys func(context.Context) (*signature.Keyring, error)
	// MissingLFS is given small blobs. If one is a Git LFS pointer to content that the repository
	// lacks, it returns that content's id.
	MissingLFS func(ctx context.Context, repo ident.RepoID, blob []byte) (oid string, err error)
}

// Gate refuses the commands that break a rule.
type Gate struct {
	gate.AllowAll
	Sources
	Config *config.Live
	Log    *slog.Logger
}

// Authorize applies the rules that need no objects.
func (g *Gate) Authorize(_ context.Context, p *gate.Push) error {
	var found verdicts
	for rule, commands := range applicable(g.Config.Current().Rules, p) {
		for _, c := range commands {
			found.add(c, ruleFindings{rule: rule, found: checkCommand(rule, p, c)})
		}
	}
	found.deliver(p, g.Log)
	return nil
}

func checkCommand(rule *config.Rule, p *gate.Push, c *gate.Command) (found *findings) {
	if rule.PushUsers != nil && !rule.Names(p.User) {
		found = found.with(&violation{check: pushUsers, detail: whoMayPush(rule.PushUsers, p.User)})
	}
	if rule.DenyDelete && c.IsDelete() {
		found = found.with(&violation{check: denyDelete, detail: "this ref may not be deleted"})
	}
	if rule.RequireSignedPush && !p.Certificate.Valid() {
		found = found.with(&violation{check: requireSignedPush, detail: certificateFault(p.Certificate)})
	}
	return found
}

func whoMayPush(allowed []config.Pusher, user ident.User) string {
	const shown = 10
	if len(allowed) == 0 {
		return "nobody may change this ref"
	}
	var names []string
	for _, name := range allowed[:min(len(allowed), shown)] {
		names = append(names, string(name))
	}
	if len(allowed) > shown {
		names = append(names, fmt.Sprintf("and %d more", len(allowed)-shown))
	}
	if user == ident.Anonymous {
		user = "not logged in"
	}
	return fmt.Sprintf("only %s may change this ref, and you are %s", strings.Join(names, ", "), user)
}

func certificateFault(certificate *gate.Certificate) string {
	switch {
	case certificate == nil:
		return "the push is not signed"
	case !certificate.Result.Valid():
		return "the push " + signatureFault(certificate.Result, "you have")
	}
	return "the signature was made for another push, or too long ago"
}

// signatureFault completes a sentence about the signed thing.
func signatureFault(result signature.Result, who string) string {
	switch {
	case result.Status == signature.Unsigned:
		return "is not signed"
	case result.Status == signature.Bad:
		return "does not match its signature"
	case result.Status == signature.Expired:
		return "has a signature that has expired"
	case result.Key == "":
		return "has a signature that is neither SSH nor OpenPGP"
	case result.Status == signature.ExpiredKey:
		return "is signed by the expired key " + result.Key
	case result.Status == signature.RevokedKey:
		return "is signed by the revoked key " + result.Key
	}
	return "is signed by " + result.Key + ", which is not a key that " + who + " registered"
}

// Inspect applies the rules about history and content.
func (g *Gate) Inspect(ctx context.Context, p *gate.Push) error {
	var found verdicts
	ctx, release := throttle.WithScope(ctx)
	defer release()
	examinerFor := newExaminers(ctx, g.Sources, p.RepoID, p.View)
	for rule, commands := range applicable(g.Config.Current().Rules, p) {
		err := inspect(ctx, examinerFor(rule), p, commands, &found)
		if err != nil && !rule.WarnOnly {
			return err
		}
		if err != nil {
			g.Log.Warn("a rule that only warns could not be checked", "push", p.ID, "repo", p.Repo, "error", err)
			fmt.Fprintln(p.Messages, "warning: a rule could not be checked; the server's log says why")
		}
	}
	found.deliver(p, g.Log)
	return nil
}

func inspect(ctx context.Context, e *examiner, p *gate.Push, commands []*gate.Command, found *verdicts) error {
	for _, group := range byBase(slices.DeleteFunc(commands, (*gate.Command).IsDelete)) {
		if err := inspectGroup(ctx, e, p, group, found); err != nil {
			return err
		}
	}
	return nil
}

func inspectGroup(ctx context.Context, e *examiner, p *gate.Push, commands []*gate.Command, found *verdicts) error {
	brought, err := e.judgeUpdates(ctx, p, commands)
	if err != nil {
		return err
	}
	hints, err := trustHints(ctx, p, commands, brought)
	if err != nil {
		return err
	}
	for _, c := range commands {
		forced, err := checkForce(ctx, e.rule, p, c)
		if err != nil {
			return err
		}
		found.add(c, ruleFindings{rule: e.rule, found: forced.union(brought[c.New]), hint: hints[c.New]})
	}
	return nil
}

func checkForce(ctx context.Context, rule *config.Rule, p *gate.Push, c *gate.Command) (*findings, error) {
	if !rule.DenyForcePush || c.IsCreate() || c.Old == c.New {
		return nil, nil
	}
	// Git itself moves a tag only by force, even forward.
	if c.Target.Under("refs/tags/") {
		const fix = "Leave the tag where it is, and give the new one another name."
		return new(findings).with(&violation{check: denyForcePush, detail: "this tag may not be moved", fix: fix}), nil
	}
	if forced, err := p.Forced(ctx, c); !forced {
		return nil, err
	}
	detail := fmt.Sprintf("the ref is at %s, which is not in the history that you push", c.Old.Short())
	return new(findings).with(&violation{check: denyForcePush, detail: detail}), nil
}
