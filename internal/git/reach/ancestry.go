package reach

import (
	"context"
	"math/bits"
	"slices"

	"packd/internal/base/bitset"
	"packd/internal/git/object"
)

// commitSet holds indexed commits as bits, and the others by id.
type commitSet struct {
	index   *Index
	indexed bitset.Set[commitNum]
	others  object.IDSet
	order   []object.ID // the others, children first
}

func newCommitSet(x *Index) *commitSet {
	return &commitSet{index: x, indexed: bitset.New[commitNum](x.Commits()), others: object.IDSet{}}
}

func (s *commitSet) has(id object.ID) bool {
	if c, ok := s.index.commit(id.Raw()); ok {
		return s.indexed.Has(c)
	}
	return s.others.Has(id)
}

// bounds end a walk: it skips the parents of shallow commits, and the commits in stop, which may be nil.
type bounds struct {
	shallow object.IDSet
	stop    *commitSet
	// lenient skips commits that cannot be read, which is safe when walking what to exclude.
	lenient bool
}

// ancestry returns the commits that tips reach, themselves included.
func (g *Graph) ancestry(ctx context.Context, tips []object.ID, within bounds) (*commitSet, error) {
	set := newCommitSet(g.Index)
	var entries []commitNum
	order, err := ParentsFirst(ctx, tips, func(id object.ID) ([]object.ID, bool, error) {
		if c, ok := g.Index.commit(id.Raw()); ok {
			entries = append(entries, c)
			return nil, false, nil
		}
		if within.stop != nil && within.stop.others.Has(id) {
			return nil, false, nil
		}
		node, err := g.Node(id)
		switch {
		case err != nil && within.lenient:
			return nil, false, nil
		case within.shallow.Has(id):
			return nil, true, err
		}
		return node.Parents, true, err
	})
	if err != nil {
		return nil, err
	}
	slices.Reverse(order)
	set.order = order
	set.others = object.NewIDSet(order)

	var shallow, stop bitset.Set[commitNum]
	if len(within.shallow) > 0 {
		shallow = g.Index.commitBits(within.shallow)
	}
	if within.stop != nil {
		stop = within.stop.indexed
	}
	g.Index.markAncestors(set.indexed, entries, shallow, stop)
	return set, nil
}

func (x *Index) commitBits(ids object.IDSet) bitset.Set[commitNum] {
	set := bitset.New[commitNum](x.Commits())
	for id := range ids {
		if c, ok := x.commit(id.Raw()); ok {
			set.Add(c)
		}
	}
	return set
}

// markAncestors adds to set what tips reach. It goes down the numbers, which visits every child before
// its parents and reads memory in order. Without bounds, it takes a checkpoint's ancestry at once.
func (x *Index) markAncestors(set bitset.Set[commitNum], tips []commitNum, shallow, stop bitset.Set[commitNum]) {
	if len(tips) == 0 {
		return
	}
	queued := bitset.New[commitNum](int(slices.Max(tips)) + 1)
	for _, tip := range tips {
		queued.Add(tip)
	}
	var checkpoints []commitNum
	if shallow == nil && stop == nil {
		checkpoints = x.base.checkpoints.all()
	}
	for word := len(queued) - 1; word >= 0; word-- {
		for queued[word] != 0 {
			bit := bits.Len64(queued[word]) - 1
			queued[word] &^= 1 << bit
			c := commitNum(word*64 + bit)
			if set.Has(c) || stop.Has(c) {
				continue
			}
			for len(checkpoints) > 0 && checkpoints[len(checkpoints)-1] > c {
				checkpoints = checkpoints[:len(checkpoints)-1]
			}
			if last := len(checkpoints) - 1; last >= 0 && checkpoints[last] == c {
				set.AddAll(x.base.ancestry(last))
				continue
			}
			set.Add(c)
			if !shallow.Has(c) {
				for _, parent := range x.parentsOf(c) {
					queued.Add(parent)
				}
			}
		}
	}
}

// Commits lists, children first, exactly the commits that tips reach and exclude does not.
// Tags are followed, and what leads to no commit is skipped.
func (g *Graph) Commits(ctx context.Context, tips, exclude []object.ID) ([]object.ID, error) {
	return readIndex(g, func(g *Graph) ([]object.ID, error) { return g.commits(ctx, tips, exclude) })
}

func (g *Graph) commits(ctx context.Context, tips, exclude []object.ID) ([]object.ID, error) {
	excluded, err := g.ancestry(ctx, g.PeelCommits(exclude), bounds{lenient: true})
	if err != nil {
		return nil, err
	}
	set, err := g.ancestry(ctx, g.PeelCommits(tips), bounds{stop: excluded})
	if err != nil {
		return nil, err
	}
	commits := set.order
	for c := range set.indexed.All() {
		commits = append(commits, g.Index.commitID(c))
	}
	slices.Reverse(commits[len(set.order):])
	return commits, nil
}
