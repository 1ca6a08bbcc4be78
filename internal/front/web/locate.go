package web

import (
	"errors"
	"fmt"
	"strings"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/revision"
	"packd/internal/host"
)

// commitPath is a path in a commit.
type commitPath struct {
	links  links // at a revision that leads to this commit, whatever the path
	id     object.ID
	commit *object.Commit
	path   string
}

// locate reads "revision/path". The page gives the URL of the same page at another revision.
func (req *repoRequest) locate(argument string, page func(links, string) string) (commitPath, error) {
	if argument == "" {
		argument = req.defaultRevision()
	}
	rev, path, err := req.names.Split(req.ctx, argument)
	if err != nil {
		return commitPath{}, fmt.Errorf("find the revision in %.200q: %w", argument, err)
	}
	p, err := req.findCommit(rev)
	p.path = path
	return p, req.offerChoices(err, rev, func(at links) string { return page(at, path) })
}

func (req *repoRequest) findCommit(rev string) (p commitPath, err error) {
	p.id, err = req.names.Resolve(req.ctx, rev+"^{commit}")
	if errors.Is(err, revision.ErrUnknown) {
		return p, host.Refuse(host.NotFound, "there is no branch, tag or commit %.100q", rev)
	} else if err != nil {
		return p, err
	}
	p.links = req.links.at(req.revisionForLinks(rev, p.id))
	p.commit, err = req.objects.Commit(p.id)
	return p, err
}

// revisionForLinks is the revision as the visitor named it, unless a path after it could make it another.
func (req *repoRequest) revisionForLinks(rev string, id object.ID) string {
	name, suffix := revision.CutSuffix(rev)
	ref, err := req.names.Ref(name)
	if err != nil {
		return id.String()
	}
	if ref.Name == refs.Name(name) || req.names.Shorten(ref.Name) == name {
		return rev
	}
	return string(ref.Name) + suffix
}

// defaultRevision is HEAD's branch, or else the first branch or tag. It is empty if there is none.
func (req *repoRequest) defaultRevision() string {
	head, err := req.names.Ref(string(refs.Head))
	if err == nil && head.Target == "" {
		return string(refs.Head)
	} else if err == nil && req.names.Scope.Visible(head.Target) {
		return req.names.Shorten(head.Target)
	}
	for _, prefix := range []string{branches, tags} {
		for ref := range req.visible(prefix) {
			return req.names.Shorten(ref.Name)
		}
	}
	return ""
}

// choiceError is a refusal whose page links to each thing that the visitor may have meant.
type choiceError struct {
	refusal *host.Refusal
	choices []Link
}

func (e *choiceError) Error() string { return e.refusal.Error() }

func (e *choiceError) Unwrap() error { return e.refusal }

// offerChoices turns an error about an ambiguous revision into a choiceError, and leaves any other as it is.
func (req *repoRequest) offerChoices(err error, rev string, page func(links) string) error {
	ambiguous, ok := errors.AsType[*revision.AmbiguousError](err)
	if !ok {
		return err
	}
	suffix := strings.TrimPrefix(rev, ambiguous.Name)
	offer := &choiceError{refusal: host.Refuse(host.Conflict, "%.200q is both a branch and a tag", ambiguous.Name)}
	for _, name := range ambiguous.Refs {
		url := page(req.links.at(string(name) + suffix))
		if query := req.r.URL.Query().Encode(); query != "" {
			url += "?" + query
		}
		offer.choices = append(offer.choices, Link{label(string(name)), url})
	}
	return offer
}
