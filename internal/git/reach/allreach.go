package reach

import (
	"context"
	"math"
	"slices"

	"packd/internal/git/object"
)

// AllReach reports whether each want leads to one of haves, or to a parent of one. Wants that are not
// commits count as reached. It only guides negotiation, so a wrong false under clock skew is harmless.
func (g *Graph) AllReach(ctx context.Context, wants, haves []object.ID) (bool, error) {
	return readIndex(g, func(g *Graph) (bool, error) { return g.allReach(ctx, wants, haves) })
}

func (g *Graph) allReach(ctx context.Context, wants, haves []object.ID) (bool, error) {
	wants, haves = g.PeelCommits(wants), g.PeelCommits(haves)
	common := object.NewIDSet(haves)
	oldest := int64(math.MaxInt64)
	for _, id := range haves {
		node, err := g.Node(id)
		if err != nil {
			return false, err
		}
		oldest = min(oldest, node.Time)
		for _, parent := range node.Parents {
			common.Add(parent)
		}
	}
	if !slices.ContainsFunc(wants, func(id object.ID) bool { return !g.Index.hasCommit(id) }) {
		return g.Index.allReach(wants, common), nil
	}
	order, err := ParentsFirst(ctx, wants, func(id object.ID) ([]object.ID, bool, error) {
		if common.Has(id) {
			return nil, false, nil
		}
		node, err := g.Node(id)
		return node.Parents, node.Time >= oldest, err
	})
	if err != nil {
		return false, err
	}
	for _, id := range order {
		node, err := g.Node(id)
		if err != nil {
			return false, err
		}
		if slices.ContainsFunc(node.Parents, common.Has) {
			common.Add(id)
		}
	}
	return !slices.ContainsFunc(wants, func(id object.ID) bool { return !common.Has(id) }), nil
}

func (x *Index) allReach(wants []object.ID, common object.IDSet) bool {
	reaches := x.commitBits(common)
	next := commitNum(x.Commits())
	for c := range reaches.All() {
		next = c
		break
	}
	for want := range x.commitBits(object.NewIDSet(wants)).All() {
		for ; next <= want; next++ {
			if slices.ContainsFunc(x.parentsOf(next), reaches.Has) {
				reaches.Add(next)
			}
		}
		if !reaches.Has(want) {
			return false
		}
	}
	return true
}
