// Package attributes reads gitattributes(5) files and tells which attributes a path has.
package attributes

import (
	"slices"
	"strings"

	"packd/internal/git/wildmatch"
)

// Value is the state of an attribute: one of the constants, or the text after "=".
type Value string

// The states that are not text. Text holds no blank, so it never equals Set or Unset.
const (
	Unspecified Value = ""
	Set         Value = " set"
	Unset       Value = " unset"
)

// Values holds the attributes of one path.
type Values map[string]Value

// Stack is the attribute files that apply in one directory. Its zero value is not usable: see Root.
type Stack struct {
	budget   *wildmatch.Budget
	files    []*file // weakest first
	override *file
	macros   map[string][]assignment
}

// Root returns the stack for the top directory from its three sources, weakest first:
// the user's file, the tree's own and the repository's info/attributes.
// Once the budget is spent, the stack's answers are incomplete.
func Root(budget *wildmatch.Budget, user, tree, info []byte) Stack {
	s := Stack{budget: budget, macros: map[string][]assignment{}}
	for _, content := range [][]byte{[]byte("[attr]binary -diff -merge -text"), user, tree} {
		s.files = append(s.files, parse(budget, content, "", s.macros))
	}
	s.override = parse(budget, info, "", s.macros)
	return s
}

// Enter returns the stack for a directory below, given its path with a final slash and its file.
func (s Stack) Enter(dir string, content []byte) Stack {
	if len(content) > 0 {
		s.files = append(slices.Clip(s.files), parse(s.budget, content, dir, nil))
	}
	return s
}

// Of returns the attributes of an entry in the stack's directory. A directory's path ends in a slash.
func (s Stack) Of(path string) Values {
	found := s.collect(nil, s.override, path)
	for _, f := range slices.Backward(s.files) {
		found = s.collect(found, f, path)
	}
	return found
}

func (s Stack) collect(found Values, f *file, path string) Values {
	path, isDir := strings.CutSuffix(path, "/")
	for _, number := range slices.Backward(f.patterns.Matches(s.budget, path[len(f.dir):], isDir)) {
		if s.budget.Err() == nil {
			found = s.assign(found, f.assignments[number])
		}
	}
	return found
}

// assign fills in what is not decided yet. The last assignment wins, and a macro expands in its place.
func (s Stack) assign(found Values, assignments []assignment) Values {
	if found == nil {
		found = Values{}
	}
	for pending := slices.Clone(assignments); len(pending) > 0 && s.budget.Spend(assignSteps); {
		last := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		if _, decided := found[last.name]; decided {
			continue
		}
		found[last.name] = last.value
		if last.value == Set {
			pending = append(pending, s.macros[last.name]...)
		}
	}
	return found
}
