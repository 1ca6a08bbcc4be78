package rules

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/repo"
)

// explanation collects the text of a refusal: the violations by commit, then the fixes.
type explanation struct {
	subjects []*subject // nil first, if present; then older before newer
	lines    map[object.ID][]string
	fixes    []string
	rewrite  []*subject // the commits that must be edited
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// explain says what is wrong with a command, where, and how to fix it.
func explain(view *repo.Snapshot, c *gate.Command, broken []ruleFindings) string {
	x := explanation{subjects: []*subject{nil}, lines: map[object.ID][]string{}}
	var overflow []string
	for _, b := range broken {
		var shown [checkCount]int
		for _, v := range b.found.list {
			shown[v.check]++
			if shown[v.check] > maxShown {
				overflow = appendNew(overflow, fmt.Sprintf("... and more: only the first %d for %s are shown", maxShown, checks[v.check].key))
			} else {
				x.add(v)
			}
		}
	}
	lines := slices.Concat(x.listing(view), overflow, x.fixes, x.howToRewrite(c))
	for _, b := range broken {
		if b.hint != "" {
			lines = appendNew(lines, b.hint)
		}
		if b.rule.Advice != "" {
			lines = appendNew(lines, strings.TrimSpace(b.rule.Advice))
		}
	}
	return strings.Join(lines, "\n")
}

func (x *explanation) add(v *violation) {
	var id object.ID
	if v.subject != nil {
		id = v.subject.id
		if x.lines[id] == nil {
			x.subjects = append(x.subjects, v.subject)
		}
		if checks[v.check].rewrites && !slices.ContainsFunc(x.rewrite, func(s *subject) bool { return s.id == id }) {
			x.rewrite = append(x.rewrite, v.subject)
		}
	}
	x.lines[id] = appendNew(x.lines[id], v.String())
	x.fixes = appendNew(x.fixes, cmp.Or(v.fix, checks[v.check].fix))
}

func (v *violation) String() string { return checks[v.check].key + ": " + v.detail }

func (x *explanation) listing(view *repo.Snapshot) []string {
	lines := x.lines[object.ID{}]
	for _, s := range x.subjects[1:] {
		lines = append(lines, s.heading(view))
		for _, line := range x.lines[s.id] {
			lines = append(lines, "    "+line)
		}
	}
	return lines
}

func (s *subject) heading(view *repo.Snapshot) string {
	heading := s.kind.String() + " " + s.id.String()
	if s.kind == object.TypeCommit {
		if text := title(view, s.id); text != "" {
			return heading + " (" + text + ")"
		}
	}
	return heading
}

// howToRewrite gives the command that reaches the commits at fault.
func (x *explanation) howToRewrite(c *gate.Command) []string {
	const why = "A later commit cannot mend this, since the one at fault would still be in the history."
	commits := slices.DeleteFunc(x.rewrite, func(s *subject) bool { return s.kind != object.TypeCommit })
	switch {
	case len(commits) == 0:
		return nil
	case len(commits) == 1 && commits[0].id == c.New:
		return []string{"Then run 'git commit --amend', and push again."}
	}
	base := commits[0].id.Short() + "~"
	if slices.ContainsFunc(commits, func(s *subject) bool { return s.parents == 0 }) {
		base = "--root"
	}
	return []string{why, "Run 'git rebase -i " + base + "', mark each commit above as 'edit', amend it, and push again."}
}
