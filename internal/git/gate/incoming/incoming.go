// Package incoming reads what a push brings, in the same way for rules and for inspection.
package incoming

import (
	"context"
	"iter"

	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/git/treediff"
)

// Files yields the files that an object itself brings. For a commit that is what differs from all
// of its parents, so a merge answers for what it adds on its own. A tree that a ref or tag names
// brings all its files, and a blob is one file with an empty path.
func Files(ctx context.Context, view *repo.Snapshot, differ *treediff.Differ, kind object.Type, id object.ID) iter.Seq2[treediff.Change, error] {
	switch kind {
	case object.TypeTree:
		return differ.Merge(ctx, nil, id)
	case object.TypeBlob:
		return only(treediff.Change{New: treediff.File{Mode: object.ModeFile, ID: id}}, nil)
	}
	// Nodes, unlike the commits' own headers, end at a shallow boundary.
	node, err := view.Node(id)
	if err != nil {
		return only(treediff.Change{}, err)
	}
	trees := make([]object.ID, len(node.Parents))
	for i, id := range node.Parents {
		parent, err := view.Node(id)
		if err != nil {
			return only(treediff.Change{}, err)
		}
		trees[i] = parent.Tree
	}
	return differ.Merge(ctx, trees, node.Tree)
}

func only(change treediff.Change, err error) iter.Seq2[treediff.Change, error] {
	return func(yield func(treediff.Change, error) bool) { yield(change, err) }
}
