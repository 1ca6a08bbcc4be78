package policy

import (
	"fmt"
	"net/url"
	"slices"

	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// selection says which part of a push a list is about.
type selection struct {
	ref refs.Name   // empty: the whole push
	not []object.ID // the bases that the service named; nil: the usual ones
}

func (s *session) parseSelection(query url.Values) (selection, error) {
	chosen := selection{ref: refs.Name(query.Get("ref"))}
	for _, text := range query["not"] {
		id, err := s.parseBase(text)
		if err != nil {
			return chosen, err
		}
		chosen.not = append(chosen.not, id)
	}
	return chosen, nil
}

// parseBase reads a full ref name, HEAD or an id. A ref that does not exist gives the zero id.
func (s *session) parseBase(text string) (object.ID, error) {
	if name := refs.Name(text); name == refs.Head || isFullName(name) {
		ref, _ := s.view.Refs.Get(name)
		return ref.ID, nil
	}
	id, err := s.view.Format().Parse(text)
	if err != nil {
		return id, badRequest{fmt.Errorf("not: %.200q is neither a full ref name nor an id", text)}
	}
	if !id.IsZero() {
		_, _, err = s.view.Stat(id)
	}
	return id, err
}

func isFullName(name refs.Name) bool { return name.Under("refs/") && refs.CheckName(name) == nil }

// tips returns the new ids of the push, or of its update of one ref.
func (s *session) tips(only refs.Name) (tips []object.ID, err error) {
	found := only == ""
	for _, u := range s.updates {
		if only == "" || asJSON(u.Ref) == asJSON(only) {
			found = true
			tips = append(tips, u.New)
		}
	}
	if !found {
		return nil, badRequest{fmt.Errorf("the push does not update %.200q", only)}
	}
	return slices.DeleteFunc(tips, object.ID.IsZero), nil
}

// bases returns the ids whose history a list leaves out.
func (s *session) bases(chosen selection) (bases []object.ID) {
	switch {
	case chosen.not != nil:
		bases = slices.Clone(chosen.not)
	case chosen.ref != "":
		bases = []object.ID{s.baseOf(chosen.ref)}
	default:
		for ref := range s.view.Refs.All("refs/") {
			bases = append(bases, ref.ID)
		}
	}
	return slices.DeleteFunc(bases, object.ID.IsZero)
}

// baseOf returns an updated ref's old id, and for a new ref the default branch's. Other refs do not
// count, or a commit could reach a guarded branch unseen by being pushed elsewhere first.
func (s *session) baseOf(name refs.Name) object.ID {
	for _, u := range s.updates {
		if asJSON(u.Ref) != asJSON(name) {
			continue
		}
		if ref, ok := s.view.Refs.Get(u.Ref); ok && !ref.ID.IsZero() {
			return ref.ID
		}
	}
	head, _ := s.view.Refs.Get(refs.Head)
	return head.ID
}
