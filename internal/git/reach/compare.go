package reach

import (
	"slices"
	"sort"

	"packd/internal/base/limits"
	"packd/internal/git/delta"
	"packd/internal/git/object"
)

// change is an entry that no parent has.
type change struct {
	object.Entry             // its Name is valid only while its tree is
	path         PathKey     // set once the parents have been compared
	before       []object.ID // what the parents have of that name and type
}

// parentTree is a tree that is compared with, and a place in it. One that cannot be read is empty,
// which only makes the commit introduce more.
type parentTree struct {
	tree   object.Tree
	layout layout
	next   int // the entry that the comparison has come to
}

func (d *differ) readParent(id object.ID) parentTree {
	tree, _ := d.trees.read(id, &d.trees.parent)
	return parentTree{tree: tree, layout: d.trees.layoutOf(id, tree)}
}

func (p *parentTree) count() int { return len(p.layout) - 1 }

func (p *parentTree) entry(n int) (object.Entry, error) {
	one := object.Tree{Format: p.tree.Format, Data: p.tree.Data[p.layout[n]:]}
	return one.Next()
}

// skipEqual steps over the entries that data begins with too, and returns their offsets and that of their end.
func (p *parentTree) skipEqual(data []byte) layout {
	rest := p.layout[p.next:]
	same := delta.CommonPrefix(data, p.tree.Data[rest[0]:])
	entries, _ := slices.BinarySearch(rest[1:], rest[0]+same+1)
	p.next += entries
	return rest[:entries+1]
}

// seek advances up to the place of entry, and past the entry of that name if there is one.
// It tries the next entry first, and then takes ever longer steps.
func (p *parentTree) seek(entry *object.Entry) (old object.Entry, found bool) {
	// reaches keeps the last entry that it accepts, which is the first in order. A malformed one ends the search.
	reaches := func(n int) bool {
		other, err := p.entry(n)
		order := 1
		if err == nil {
			order = other.Compare(entry)
		}
		if order >= 0 {
			old, found = other, order == 0
		}
		return order >= 0
	}
	low, high := p.next, p.next
	for step := 1; high < p.count() && !reaches(high); step *= 2 {
		low = high + 1
		high = min(high+step, p.count())
	}
	p.next = low + sort.Search(high-low, func(i int) bool { return reaches(low + i) })
	if found {
		p.next++
	}
	return old, found
}

// compareTrees lists the entries of a tree that parent lacks. Runs of equal bytes are stepped over
// without being decoded; they were checked as part of the parent.
func (d *differ) compareTrees(id object.ID, tree object.Tree, parent parentTree) (changes []change, err error) {
	const reserveEvery = 4096
	size := len(tree.Data)
	own := append(d.layout[:0], 0)
	for {
		equal := parent.skipEqual(tree.Data)
		shift := size - len(tree.Data) - equal[0]
		for _, offset := range equal[1:] {
			own = append(own, offset+shift)
		}
		tree.Data = tree.Data[equal[len(equal)-1]-equal[0]:]
		if tree.Empty() {
			break
		}
		var c change
		if c.Entry, err = tree.Next(); err != nil {
			return nil, err
		}
		own = append(own, size-len(tree.Data))
		if old, ok := parent.seek(&c.Entry); ok && old.Mode.Type() == c.Mode.Type() {
			if old.ID == c.ID {
				continue
			}
			c.before = []object.ID{old.ID}
		}
		changes = append(changes, c)
		if len(changes)%reserveEvery == 0 {
			if err := d.reserve(changeMemory * limits.Bytes(len(changes))); err != nil {
				return nil, err
			}
		}
	}
	d.noteLayout(id, own, parent.layout)
	return changes, nil
}

// noteLayout spares a tree a pass over its entries when it is compared with in turn.
func (d *differ) noteLayout(id object.ID, own, parent layout) {
	switch {
	case len(own) > maxLayoutEntries:
		return
	case slices.Equal(own, parent):
		d.trees.keepLayout(id, parent, 0)
	case len(own) >= minLayoutEntries:
		d.trees.keepLayout(id, slices.Clone(own), len(own))
	}
	d.layout = own
}

// dropPresent removes the changes that a further parent has.
func dropPresent(changes []change, parent parentTree) []change {
	kept := changes[:0]
	for _, c := range changes {
		if old, ok := parent.seek(&c.Entry); ok && old.Mode.Type() == c.Mode.Type() {
			if old.ID == c.ID {
				continue
			}
			wanted := len(c.before) == 0 || c.Mode.Type() == object.TypeTree && len(c.before) < maxBefore
			if wanted && !slices.Contains(c.before, old.ID) {
				c.before = append(c.before, old.ID)
			}
		}
		kept = append(kept, c)
	}
	return kept
}
