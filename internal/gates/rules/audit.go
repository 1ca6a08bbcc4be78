package rules

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"

	"packd/internal/config"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
)

// Violation is a fault that [Audit] finds.
type Violation struct {
	Rule     string    `json:"rule"` // its name, or its number in the file
	Check    string    `json:"check"`
	WarnOnly bool      `json:"warn_only"`
	Object   object.ID `json:"object"`
	Type     string    `json:"type"`
	Detail   string    `json:"detail"`
}

// Label names the rule at an index of the configuration.
func Label(rules []config.Rule, index int) string {
	if name := rules[index].Name; name != "" {
		return name
	}
	return fmt.Sprint(index + 1)
}

// Audit tries the content checks on all that each rule's refs reach, as if it were pushed to an
// empty repository. It ends after an error.
func Audit(ctx context.Context, rules []config.Rule, sources Sources, entry catalog.Entry, view *repo.Snapshot) iter.Seq2[Violation, error] {
	return func(yield func(Violation, error) bool) {
		examinerFor := newExaminers(sources, entry.ID, view)
		for i := range rules {
			e := examinerFor(&rules[i])
			if e.checks == 0 || !e.rule.Repos.Match(entry.Path) {
				continue
			}
			for v, err := range e.audit(ctx) {
				if err != nil {
					yield(Violation{}, err)
					return
				}
				if !yield(Violation{Label(rules, i), checks[v.check].key, e.rule.WarnOnly, v.subject.id, v.subject.kind.String(), v.detail}, nil) {
					return
				}
			}
		}
	}
}

func (e *examiner) audit(ctx context.Context) iter.Seq2[*violation, error] {
	return func(yield func(*violation, error) bool) {
		subjects, err := e.reachableSubjects(ctx)
		if err != nil {
			yield(nil, err)
		}
		for _, s := range subjects {
			found, err := e.examine(ctx, s.kind, s.id, &findings{})
			if err != nil {
				yield(nil, err)
				return
			}
			for _, v := range found.list {
				if !yield(v, nil) {
					return
				}
			}
		}
	}
}

// reachableSubjects lists the commits, tags, and tagged trees and blobs that the rule's refs reach.
func (e *examiner) reachableSubjects(ctx context.Context) ([]subject, error) {
	var tips []object.ID
	var subjects []subject
	seen := map[object.ID]bool{}
	for ref := range e.view.Refs.All("refs/") {
		if !covers(e.rule, ref.Name) {
			continue
		}
		chain, _, err := e.chain(ref.ID, func(id object.ID) bool { return seen[id] })
		if err != nil {
			return nil, err
		}
		for _, s := range chain {
			seen[s.id] = true
		}
		tips = append(tips, ref.ID)
		subjects = append(subjects, chain...)
	}
	commits, err := e.view.Commits(ctx, tips, nil)
	for _, id := range slices.Backward(commits) {
		subjects = append(subjects, subject{kind: object.TypeCommit, id: id})
	}
	return subjects, err
}

// Doubts returns what is valid in a rule, but likely not what was meant.
func Doubts(rule *config.Rule) (doubts []string) {
	if contentChecks(rule) == 0 && !rule.DenyForcePush && !rule.DenyDelete && !rule.RequireSignedPush && rule.PushUsers == nil {
		doubts = append(doubts, "it checks nothing")
	}
	if rule.DenyForcePush && !rule.DenyDelete {
		doubts = append(doubts, "without deny_delete, deleting a ref and pushing it anew gets round deny_force_push")
	}
	if strings.HasPrefix(rule.Refs.Prefix(), "refs/for") {
		doubts = append(doubts, "rules see a push to refs/for/ under the name it lands as, refs/changes/<n>/head")
	}
	return doubts
}
