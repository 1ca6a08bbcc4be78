package revision

import (
	"context"
	"errors"
	"strings"

	"packd/internal/git/metered"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// maxName bounds how much of a URL is tried as a revision. No longer ref can be stored as a file.
const maxName = 4096

// Split divides "revision/path", where both may have slashes. The revision may still be unknown or ambiguous.
// Of two branches or tags "a" and "a/b", the longer is meant only if "a" has no path "b".
func (r Resolver) Split(ctx context.Context, text string) (rev, path string, err error) {
	_, fitting := r.prefixes(text)
	rev = fitting[0]
	for _, longer := range fitting[1:] {
		taken, err := r.hasPath(ctx, rev, longer[len(rev)+1:])
		if err != nil {
			return "", "", err
		}
		if taken {
			break
		}
		rev = longer
	}
	return rev, strings.TrimPrefix(text[len(rev):], "/"), nil
}

// prefixes returns the revisions of the best rank with which text begins, shortest first.
// If it begins with none, that is its first part.
func (r Resolver) prefixes(text string) (best rank, fitting []string) {
	first, _, _ := strings.Cut(text, "/")
	best, fitting = noRef, []string{first}
	end := -1
	for part := range strings.SplitSeq(text, "/") {
		end += 1 + len(part)
		if end > maxName {
			break
		}
		name, suffix := CutSuffix(text[:end])
		found, _ := r.match(name)
		if found < best {
			best, fitting = found, []string{text[:end]}
		} else if found == best && found != noRef {
			fitting = append(fitting, text[:end])
		}
		if found == exact || suffix != "" {
			break
		}
	}
	return best, fitting
}

// hasPath is true for an ambiguous revision too, so that it is reported and not passed over.
func (r Resolver) hasPath(ctx context.Context, rev, path string) (bool, error) {
	tree, err := r.Resolve(ctx, rev+"^{tree}")
	if err == nil {
		_, err = metered.New(ctx, r.View.Objects(), r.View.Repo().Limits()).Lookup(tree, path)
	}
	switch {
	case errors.Is(err, ErrUnknown), errors.Is(err, object.ErrNoEntry):
		return false, nil
	case err == nil, errors.As(err, new(*AmbiguousError)):
		return true, nil
	}
	return false, err
}

// Shorten returns a name that Split and Resolve take for the ref, whatever path follows it.
// That is the short name of a branch or tag if no other ref competes for it, and else the full name.
func (r Resolver) Shorten(full refs.Name) string {
	short, ok := strings.CutPrefix(string(full), branches)
	if !ok {
		short = strings.TrimPrefix(short, tags)
	}
	best, fitting := r.prefixes(short)
	ref, err := r.Ref(short)
	if err != nil || ref.Name != full || fitting[0] != short || best > defaultBranch && r.hasLonger(short) {
		return string(full)
	}
	return short
}

// hasLonger reports whether the name of a visible branch or tag goes on from short with a slash.
func (r Resolver) hasLonger(short string) bool {
	for _, name := range branchesAndTags(short) {
		for ref := range r.View.Refs.All(string(name) + "/") {
			if r.Scope.Visible(ref.Name) {
				return true
			}
		}
	}
	return false
}
