package reach

import (
	"context"
	"errors"
	"slices"

	"packd/internal/git/object"
)

// ErrTooMany reports more unindexed commits than the caller's limit.
var ErrTooMany = errors.New("too many commits are not indexed")

// Unindexed lists, parents first, the commits that tips reach and the index lacks: at most limit.
// A commit that cannot be read is skipped.
func (g *Graph) Unindexed(ctx context.Context, tips []object.ID, limit int) ([]object.ID, error) {
	return readIndex(g, func(g *Graph) ([]object.ID, error) { return g.unindexed(ctx, tips, limit) })
}

func (g *Graph) unindexed(ctx context.Context, tips []object.ID, limit int) ([]object.ID, error) {
	tips = slices.DeleteFunc(g.PeelCommits(tips), g.Index.hasCommit)
	return ParentsFirst(ctx, tips, func(id object.ID) ([]object.ID, bool, error) {
		if g.Index.hasCommit(id) {
			return nil, false, nil
		}
		limit--
		if limit < 0 {
			return nil, false, ErrTooMany
		}
		node, err := g.Node(id)
		return node.Parents, err == nil, nil
	})
}
