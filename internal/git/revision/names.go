package revision

import (
	"fmt"
	"slices"
	"strings"

	"packd/internal/git/refs"
)

const (
	branches = "refs/heads/"
	tags     = "refs/tags/"
)

// AmbiguousError is about a short name that fits several branches and tags.
type AmbiguousError struct {
	Name string
	Refs []refs.Name // all visible
}

func (e *AmbiguousError) Error() string {
	var choices []string
	for _, name := range e.Refs {
		choices = append(choices, string(name))
	}
	return fmt.Sprintf("%.200q is both a branch and a tag: name %s", e.Name, strings.Join(choices, " or "))
}

// rank orders the meanings of a name; the lowest wins. A server cannot use Git's order, in which
// whoever may push a tag or any other ref decides what a protected branch's name stands for.
type rank int

const (
	exact         rank = iota // a full id, a full ref name or HEAD
	defaultBranch             // "main" or "heads/main"
	qualified                 // "heads/topic" or "tags/v1"
	branchOrTag
	otherRef // such as "changes/1/head" or "origin/main"
	noRef
)

// match returns the visible refs that a name stands for. More than one make it ambiguous.
func (r Resolver) match(name string) (rank, []refs.Ref) {
	switch {
	case r.isFullID(name):
		return exact, nil
	case name == string(refs.Head):
		return exact, r.visible(refs.Head)
	case startsWith(name, "refs"):
		if found := r.visible(refs.Name(name)); found != nil {
			return exact, found
		}
		return noRef, nil
	}
	candidates := branchesAndTags(name)
	found := r.visible(candidates...)
	if found == nil {
		others := r.visible(refs.Candidates(name)[1:]...)
		if others == nil {
			return noRef, nil
		}
		return otherRef, others[:1]
	}
	head, _ := r.View.Refs.Get(refs.Head)
	if slices.Contains(candidates, head.Target) && r.Scope.Visible(head.Target) {
		return defaultBranch, r.visible(head.Target)
	}
	if found[0].Name == refs.Name("refs/"+name) {
		return qualified, found
	}
	return branchOrTag, found
}

// branchesAndTags lists the full names of the branches and tags that a short name may stand for.
func branchesAndTags(short string) (names []refs.Name) {
	if startsWith(short, "heads") || startsWith(short, "tags") {
		names = append(names, refs.Name("refs/"+short))
	}
	return append(names, refs.Name(branches+short), refs.Name(tags+short))
}

func startsWith(name, part string) bool {
	first, _, _ := strings.Cut(name, "/")
	return first == part
}

func (r Resolver) isFullID(name string) bool {
	return len(name) == r.View.Format().HexSize() && hexID.MatchString(name)
}

func (r Resolver) visible(names ...refs.Name) (found []refs.Ref) {
	for _, name := range names {
		if ref, ok := r.View.Refs.Get(name); ok && r.Scope.Visible(name) {
			found = append(found, ref)
		}
	}
	return found
}

// Ref returns the visible ref that a name stands for. It fails with ErrUnknown or an AmbiguousError.
func (r Resolver) Ref(name string) (refs.Ref, error) {
	var found []refs.Ref
	if r.Policy == Reachable {
		_, found = r.match(name)
	} else {
		found = r.visible(refs.Candidates(name)...)
	}
	switch {
	case found == nil:
		return refs.Ref{}, ErrUnknown
	case len(found) == 1, r.Policy != Reachable:
		return found[0], nil
	}
	ambiguous := &AmbiguousError{Name: name}
	for _, ref := range found {
		ambiguous.Refs = append(ambiguous.Refs, ref.Name)
	}
	return refs.Ref{}, ambiguous
}
