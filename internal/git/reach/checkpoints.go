package reach

import (
	"math/bits"
	"slices"

	"packd/internal/base/bitset"
)

// A checkpoint is a commit whose ancestry is stored. A walk ends there, so it is as long as its
// first commit is old, and not as the history.
const (
	// checkpointSpacing is the distance from a tip to its checkpoint. On the main line, each next one is twice as far.
	checkpointSpacing    = 32
	maxBranchCheckpoints = 24
)

func mostCheckpoints(commits int) int {
	spaces := commits / checkpointSpacing
	return bits.Len(uint(spaces)) + min(spaces, maxBranchCheckpoints)
}

// chooseCheckpoints returns, in ascending order, commits on the longest line of first parents,
// and one on each of the newest branches that have gone far from it.
func (x *Index) chooseCheckpoints() (chosen []commitNum) {
	if x.Commits() == 0 {
		return nil
	}
	depths := make([]uint32, x.Commits())
	hasChild := bitset.New[commitNum](x.Commits())
	var deepest commitNum
	for c := range commitNum(len(depths)) {
		for i, parent := range x.parentsOf(c) {
			hasChild.Add(parent)
			if i == 0 {
				depths[c] = depths[parent] + 1
			}
		}
		if depths[c] >= depths[deepest] {
			deepest = c
		}
	}
	covered := bitset.New[commitNum](x.Commits())
	for c, next := deepest, uint32(checkpointSpacing); depths[c] > 0; c = x.parentsOf(c)[0] {
		covered.Add(c)
		if depths[deepest]-depths[c] == next {
			chosen = append(chosen, c)
			next *= 2
		}
	}
	most := len(chosen) + maxBranchCheckpoints
	for tip := commitNum(len(depths) - 1); tip > 0 && len(chosen) < most; tip-- {
		if hasChild.Has(tip) {
			continue
		}
		for c := tip; depths[c] > 0 && !covered.Has(c); c = x.parentsOf(c)[0] {
			covered.Add(c)
			if depths[tip]-depths[c] == checkpointSpacing {
				chosen = append(chosen, c)
			}
		}
	}
	slices.Sort(chosen)
	return chosen
}
