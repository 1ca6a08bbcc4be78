package rules

import (
	"iter"
	"slices"

	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
)

// applicable yields each rule that concerns the push, with the pending commands that it covers.
func applicable(rules []config.Rule, p *gate.Push) iter.Seq2[*config.Rule, []*gate.Command] {
	return func(yield func(*config.Rule, []*gate.Command) bool) {
		for i := range rules {
			if rule := &rules[i]; rule.Repos.Match(p.Repo) {
				if commands := covered(rule, p); len(commands) > 0 && !yield(rule, commands) {
					return
				}
			}
		}
	}
}

// covered finds the commands that change what a rule's refs show: by their own name, or as the
// target of a symbolic ref.
func covered(rule *config.Rule, p *gate.Push) []*gate.Command {
	var aliased map[refs.Name]bool
	return slices.DeleteFunc(p.Pending(), func(c *gate.Command) bool {
		if covers(rule, c.Ref) || covers(rule, c.Target) {
			return false
		}
		if aliased == nil {
			aliased = symrefTargets(rule, p)
		}
		return !aliased[p.Scope.Qualify(c.Target)]
	})
}

// covers includes refs/replace/ unless the rule excludes it by name: in a clone that fetches
// a replace ref, that ref can change the content of any branch.
func covers(rule *config.Rule, name refs.Name) bool {
	return rule.Refs.Match(name) || name.Under("refs/replace/") && !rule.Refs.Excepts(name)
}

func symrefTargets(rule *config.Rule, p *gate.Push) map[refs.Name]bool {
	targets := map[refs.Name]bool{}
	for ref := range candidates(rule, p) {
		if ref.Target != "" && coversStored(rule, p, ref.Name) {
			targets[ref.Target] = true
		}
	}
	return targets
}

// candidates yields at least the existing refs that a rule names.
func candidates(rule *config.Rule, p *gate.Push) iter.Seq[refs.Ref] {
	return p.View.Refs.All(p.Scope.Prefix() + rule.Refs.Prefix())
}

// coversStored reports whether a rule names a stored ref.
func coversStored(rule *config.Rule, p *gate.Push, stored refs.Name) bool {
	name, inside := p.Scope.Strip(stored)
	return inside && rule.Refs.Match(name)
}
