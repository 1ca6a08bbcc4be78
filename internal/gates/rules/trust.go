package rules

import (
	"context"
	"fmt"
	"slices"

	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// trustedTips returns the ids that a rule's trusted_refs had before the push.
// No hidden ref is trusted, because the verdict would tell what it reaches.
func trustedTips(rule *config.Rule, p *gate.Push) (tips []object.ID) {
	if len(rule.TrustedRefs) == 0 {
		return nil
	}
	visible := p.Visibility()
	for ref := range p.View.Refs.All(p.Scope.Prefix() + rule.TrustedRefs.Prefix()) {
		name, _ := p.Scope.Strip(ref.Name)
		if rule.TrustedRefs.Match(name) && visible(name) {
			tips = append(tips, ref.ID)
		}
	}
	return tips
}

// baseTip returns the id of the branch for which a command proposes a change, if it has one.
func baseTip(p *gate.Push, c *gate.Command) []object.ID {
	if c.Base == "" || !p.Visibility()(c.Base) || p.Current(c.Base).IsZero() {
		return nil
	}
	return []object.ID{p.Current(c.Base)}
}

// isExamined reports whether a stored ref's history counts as having passed a rule. A change's does
// not if the rule has only some refs: its branch's commits were skipped, and that branch may be unguarded.
func isExamined(rule *config.Rule, p *gate.Push, stored refs.Name) bool {
	name, _ := p.Scope.Strip(stored)
	if p.Access.RefsFor && len(rule.Refs) > 0 && name.Under("refs/changes/") {
		return false
	}
	return coversStored(rule, p, stored)
}

// byBase puts each change in a group of its own, so that no other command gains from what its branch reaches.
func byBase(commands []*gate.Command) (groups [][]*gate.Command) {
	var others []*gate.Command
	for _, c := range commands {
		if c.Base == "" {
			others = append(others, c)
		} else {
			groups = append(groups, []*gate.Command{c})
		}
	}
	if others != nil {
		groups = append(groups, others)
	}
	return groups
}

// trustHints returns advice for each new id that breaks a rule with a commit of the default branch.
func trustHints(ctx context.Context, p *gate.Push, commands []*gate.Command, brought map[object.ID]*findings) (map[object.ID]string, error) {
	head, _ := p.View.Refs.Get(p.Scope.Qualify(refs.Head))
	branch, _ := p.Scope.Strip(head.Target)
	var faulty []object.ID
	for _, c := range commands {
		faulty = append(faulty, brought[c.New].commits()...)
	}
	if faulty == nil || head.ID.IsZero() || branch == "" || !p.Visibility()(branch) {
		return nil, nil
	}
	beyond, err := p.View.Commits(ctx, faulty, []object.ID{head.ID})
	if err != nil {
		return nil, fmt.Errorf("compare with the default branch: %w", err)
	}
	isNew := object.IDSet{}
	for _, id := range beyond {
		isNew.Add(id)
	}
	hints := map[object.ID]string{}
	for _, c := range commands {
		old := slices.DeleteFunc(brought[c.New].commits(), isNew.Has)
		if len(old) > 0 {
			hints[c.New] = fmt.Sprintf("Commit %s is already on %s. To skip that branch's history, an administrator\n"+
				"can add this to the rule: trusted_refs = [%q]", old[0].Short(), branch, branch)
		}
	}
	return hints, nil
}
