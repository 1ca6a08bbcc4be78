package maintain

import (
	"cmp"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/git/pack"
	"packd/internal/git/repack"
)

const (
	// After a full run, each pack has this many times the objects of all smaller ones together.
	growthFactor = 3
	// maxPacks is how many packs a repository may have before a quick run looks for some to merge.
	maxPacks = 16
	// A quick run merges at least so many packs, each into one that has quickGrowth times its objects.
	// An object is then rewritten only a few times, however many pushes follow.
	minQuickMerge = 8
	quickGrowth   = 4
)

// packsToMerge returns, in their order, the packs that a run merges with so many loose objects.
func (m *run) packsToMerge(packs []*pack.File, loose int) []*pack.File {
	if m.Full {
		return packs
	}
	if !m.Quick || len(packs) > 2*maxPacks {
		return smallest(packs, loose, func(count, smaller int) bool { return count < growthFactor*smaller })
	}
	chosen := smallest(packs, loose, func(count, smaller int) bool { return quickGrowth*count <= count+smaller })
	if len(chosen) < minQuickMerge {
		return nil
	}
	return chosen
}

// smallest returns, in their order, the packs up to the largest that passes the test. That is given a
// pack's count of objects, and the sum of all smaller ones.
func smallest(packs []*pack.File, loose int, test func(count, smaller int) bool) []*pack.File {
	bySize := slices.SortedFunc(slices.Values(packs), func(a, b *pack.File) int { return cmp.Compare(a.Count(), b.Count()) })
	smaller, chosen := loose, 0
	for i, p := range bySize {
		if test(p.Count(), smaller) {
			chosen = i + 1
		}
		smaller += p.Count()
	}
	return without(packs, bySize[chosen:])
}

func without(packs, others []*pack.File) []*pack.File {
	return slices.DeleteFunc(slices.Clone(packs), func(p *pack.File) bool { return slices.Contains(others, p) })
}

// maxSpareSize bounds the room that a quick merge wastes to save time.
const maxSpareSize = 2 * limits.MiB

// markSpares finds the whole objects that an older pack holds too: the bases that completed thin
// pushes. Compressing them would be most of a small merge's work, and a later merge drops them.
func markSpares(items []repack.Item, older []*pack.File) error {
	var spares []*repack.Item
	var size limits.Bytes
	for i := range items {
		item := &items[i]
		if item.File == nil {
			continue
		}
		layout, err := item.File.Layout()
		if err != nil {
			return err
		}
		base, err := layout.Base(item.At)
		if err != nil {
			return err
		}
		holds := func(p *pack.File) bool { _, found := p.Row(item.ID); return found }
		if base == pack.NoBase && slices.ContainsFunc(older, holds) {
			spares = append(spares, item)
			size += limits.Bytes(layout.Offset(item.At+1) - layout.Offset(item.At))
		}
	}
	if size > maxSpareSize {
		return nil
	}
	for _, item := range spares {
		item.Spare = true
	}
	return nil
}
