package rules

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"packd/internal/config"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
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

// Audit tries the content checks on all that each rule's refs reach, less what its
// trusted refs reach. It ends after an error.
func Audit(ctx context.Context, rules []config.Rule, sources Sources, entry catalog.Entry, view *repo.Snapshot) iter.Seq2[Violation, error] {
	return func(yield func(Violation, error) bool) {
		examinerFor := newExaminers(ctx, sources, entry.ID, view)
		for i := range rules {
			e := examinerFor(&rules[i])
			if e.checks == 0 || !e.rule.Repos.Match(entry.Path) {
				continue
			}
			for v, err := range e.audit(ctx) {
				if err != nil {
					yield(Violation{}, explainDamage(err))
					return
				}
				if !yield(Violation{Label(rules, i), checks[v.check].key, e.rule.WarnOnly, v.subject.id, v.subject.kind.String(), v.detail}, nil) {
					return
				}
			}
		}
	}
}

func explainDamage(err error) error {
	if errors.Is(err, object.ErrMissing) || errors.Is(err, object.ErrBadTree) || errors.Is(err, odb.ErrCorruptLoose) || errors.Is(err, pack.ErrCorrupt) {
		return fmt.Errorf("%w\nThe repository is damaged: 'git fsck' lists the damage, and a backup or a clone may still have the objects", err)
	}
	return err
}

func (e *examiner) audit(ctx context.Context) iter.Seq2[*violation, error] {
	return func(yield func(*violation, error) bool) {
		subjects, err := e.reachableSubjects(ctx)
		if err != nil {
			yield(nil, err)
			return
		}
		e.pending = subjects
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
	var tips, trusted []object.ID
	var subjects []subject
	seen := map[object.ID]bool{}
	for ref := range e.view.Refs.All("refs/") {
		if len(e.rule.TrustedRefs) > 0 && e.rule.TrustedRefs.Match(ref.Name) {
			trusted = append(trusted, ref.ID)
			continue
		}
		if !covers(e.rule, ref.Name) {
			continue
		}
		chain, _, err := e.chain(ref.ID, func(id object.ID) bool { return seen[id] })
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", ref.Name, err)
		}
		for _, s := range chain {
			seen[s.id] = true
		}
		tips = append(tips, ref.ID)
		subjects = append(subjects, chain...)
	}
	commits, err := e.view.Commits(ctx, tips, trusted)
	if err != nil {
		return nil, fmt.Errorf("list the commits: %w", err)
	}
	for _, id := range slices.Backward(commits) {
		subjects = append(subjects, subject{kind: object.TypeCommit, id: id})
	}
	return subjects, nil
}
