package fetch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/metered"
	"packd/internal/git/object"
	"packd/internal/git/wildmatch"
)

// maxSparseSize bounds a list of patterns.
const maxSparseSize = 256 * limits.KiB

// readSparse loads the patterns that a sparse:oid filter names.
func (v *view) readSparse(ctx context.Context, name string) (object.ID, *sparseList, error) {
	id, found, err := v.findSparse(ctx, name)
	if err != nil {
		return id, nil, err
	}
	if !found {
		return id, nil, refuse("unable to access sparse blob in %s", quote(name))
	}
	kind, size, err := v.Stat(id)
	switch {
	case err != nil:
		return id, nil, err
	case kind != object.TypeBlob:
		return id, nil, refuse("unable to parse sparse filter data in %s: it is a %s, not a blob", id, kind)
	case !v.allowUnreachable && limits.Bytes(size) > maxSparseSize:
		return id, nil, refuse("the sparse filter data in %s is larger than %s", id, maxSparseSize)
	}
	list, err := v.loadSparse(ctx, id, limits.Bytes(size))
	return id, list, err
}

func (v *view) loadSparse(ctx context.Context, id object.ID, size limits.Bytes) (*sparseList, error) {
	if _, err := throttle.Reserve(ctx, 2*size); err != nil {
		return nil, err
	}
	_, data, err := v.Read(id)
	if err != nil {
		return nil, fmt.Errorf("read the sparse filter: %w", err)
	}
	return parseSparse(ctx, string(data))
}

// findSparse resolves an id, a ref, or either followed by a colon and a path.
func (v *view) findSparse(ctx context.Context, name string) (id object.ID, found bool, err error) {
	revision, path, hasPath := strings.Cut(name, ":")
	if id, err = v.Format().Parse(revision); err != nil {
		matches := v.expand(revision)
		if len(matches) == 0 {
			return id, false, nil
		}
		id = matches[0].ID
	}
	if unknown, err := v.unknown(ctx, []object.ID{id}); err != nil || len(unknown) > 0 {
		return id, false, err
	}
	id, kind, err := v.Peel(id)
	if err != nil || !hasPath {
		return id, err == nil, err
	}
	switch kind {
	case object.TypeBlob:
		return id, false, nil
	case object.TypeCommit:
		node, err := v.Node(id)
		if err != nil {
			return id, false, err
		}
		id = node.Tree
	}
	entry, err := metered.New(ctx, v.Objects(), v.Repo().Limits()).Lookup(id, path)
	if errors.Is(err, object.ErrNoEntry) {
		return id, false, nil
	}
	// A submodule's id is not something that the tree reaches.
	return entry.ID, err == nil && entry.Mode.Type() != object.TypeCommit, err
}

// sparseList is a list of patterns in the syntax of gitignore(5) that say which paths to include.
type sparseList struct {
	patterns wildmatch.List
	negated  []bool // by the pattern's number
}

// parseSparse reserves the patterns' memory for as long as the request lasts.
func parseSparse(ctx context.Context, text string) (*sparseList, error) {
	list := new(sparseList)
	memory := throttle.NewReservation(ctx)
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		line = trimUnescapedSpace(strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r"))
		if line == "" || line[0] == '#' {
			continue
		}
		line, negated := strings.CutPrefix(line, "!")
		if err := errors.Join(memory.Add(ctx, wildmatch.ListMemory(line)), throttle.Yield(ctx)); err != nil {
			return nil, err
		}
		list.patterns.Add(line)
		list.negated = append(list.negated, negated)
	}
	return list, nil
}

func trimUnescapedSpace(line string) string {
	trimmed := strings.TrimRight(line, " ")
	if backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`)); backslashes%2 == 1 && trimmed != line {
		return line[:len(trimmed)+1]
	}
	return trimmed
}

// sparseFilter judges paths for one pack. A file is sent if every list includes it.
type sparseFilter struct {
	lists  []*sparseList
	bounds limits.Limits
	budget *wildmatch.Budget // from the first path on

	// The files of a directory come together, so they need not match all its parents again.
	lastDir     string
	dirIncluded map[*sparseList]bool
}

func (f *sparseFilter) includes(ctx context.Context, file []byte) (bool, error) {
	if f.budget == nil {
		f.budget = wildmatch.NewBudget(ctx, f.bounds)
		f.dirIncluded = map[*sparseList]bool{}
	}
	f.budget.AddPath()
	path := string(file)
	if dir := parentOf(path); dir != f.lastDir {
		f.lastDir = dir
		clear(f.dirIncluded)
	}
	excluded := slices.ContainsFunc(f.lists, func(list *sparseList) bool { return !f.listIncludes(list, path) })
	return !excluded, f.budget.Err()
}

// listIncludes applies the last pattern that matches the path, or failing that its nearest directory.
func (f *sparseFilter) listIncludes(list *sparseList, path string) bool {
	included, decided := list.match(f.budget, path, false)
	if decided {
		return included
	}
	if included, known := f.dirIncluded[list]; known {
		return included
	}
	for at := f.lastDir; at != "" && !decided && f.budget.Err() == nil; at = parentOf(at) {
		included, decided = list.match(f.budget, at, true)
	}
	f.dirIncluded[list] = included
	return included
}

func parentOf(path string) string { return path[:max(strings.LastIndexByte(path, '/'), 0)] }

func (l *sparseList) match(budget *wildmatch.Budget, path string, isDir bool) (included, decided bool) {
	matches := l.patterns.Matches(budget, path, isDir)
	if len(matches) == 0 {
		return false, false
	}
	return !l.negated[matches[len(matches)-1]], true
}
