package fetch

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/wildmatch"
)

// maxSparseSize bounds a list of patterns, each of which may be tried on every path.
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
	_, data, err := v.Read(id)
	return id, parseSparse(string(data)), err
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
	entry, err := object.Lookup(v, id, path)
	if errors.Is(err, object.ErrNoEntry) {
		return id, false, nil
	}
	// A submodule's id is not something that the tree reaches.
	return entry.ID, err == nil && entry.Mode.Type() != object.TypeCommit, err
}

// sparseList is a list of patterns in the syntax of gitignore(5) that say which paths to include.
type sparseList struct {
	patterns []sparsePattern // the last line first
	lastDir  atomic.Pointer[dirMatch]
}

type sparsePattern struct {
	glob     *wildmatch.Pattern
	negated  bool
	dirsOnly bool
	anchored bool // matches the whole path, not only the last name
}

// dirMatch caches the result for one directory, so that its files need not match all its parents again.
type dirMatch struct {
	path     string
	included bool
}

func parseSparse(text string) *sparseList {
	list := new(sparseList)
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		line = trimUnescapedSpace(strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r"))
		if line == "" || line[0] == '#' {
			continue
		}
		var p sparsePattern
		line, p.negated = strings.CutPrefix(line, "!")
		line, p.dirsOnly = strings.CutSuffix(line, "/")
		p.anchored = strings.Contains(line, "/")
		p.glob = wildmatch.Compile(strings.TrimPrefix(line, "/"), wildmatch.Pathname)
		list.patterns = append(list.patterns, p)
	}
	slices.Reverse(list.patterns)
	return list
}

func trimUnescapedSpace(line string) string {
	trimmed := strings.TrimRight(line, " ")
	if backslashes := len(trimmed) - len(strings.TrimRight(trimmed, `\`)); backslashes%2 == 1 && trimmed != line {
		return line[:len(trimmed)+1]
	}
	return trimmed
}

// includes applies the last pattern that matches the path, or failing that its nearest directory.
func (l *sparseList) includes(path string, isDir bool) bool {
	included, decided := l.match(path, isDir)
	if decided {
		return included
	}
	dir := parentOf(path)
	if last := l.lastDir.Load(); last != nil && last.path == dir {
		return last.included
	}
	for at := dir; at != "" && !decided; at = parentOf(at) {
		included, decided = l.match(at, true)
	}
	l.lastDir.Store(&dirMatch{path: dir, included: included})
	return included
}

func parentOf(path string) string { return path[:max(strings.LastIndexByte(path, '/'), 0)] }

func (l *sparseList) match(path string, isDir bool) (included, decided bool) {
	name := path[strings.LastIndexByte(path, '/')+1:]
	for _, p := range l.patterns {
		subject := name
		if p.anchored {
			subject = path
		}
		if (isDir || !p.dirsOnly) && p.glob.Match(subject) {
			return !p.negated, true
		}
	}
	return false, false
}
