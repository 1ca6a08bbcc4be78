package reach

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// budget is what the differs of one batch may still spend, since crafted commits can make a few
// trees be compared or introduced without end.
type budget struct{ bytes, objects atomic.Int64 }

// differ finds what commits introduce, for one goroutine.
type differ struct {
	*Graph
	ctx     context.Context
	left    *budget
	trees   *treeReader
	layout  layout // a buffer for compareTrees
	found   introductionList
	visited object.IDSet
	changed int // entries that were found to differ, in all

	// large has the trees that differed in many entries, with their depth. They are compared
	// only once, and a commit that brings one back is abridged.
	large   map[object.ID]int
	skipped bool

	memory *throttle.Reservation
	held   limits.Bytes // by the trees from the root down to the present one, and their changes
}

// maxBefore bounds the parents' trees that a subdirectory is compared with. Leaving some out only
// makes a commit introduce more.
const maxBefore = 16

// changeMemory is what a change takes, with the room that its slice grows into.
const changeMemory = 256

// diffCommit appends what a commit introduces to found, and reports whether that list is abridged.
func (d *differ) diffCommit(node Node) (abridged bool, err error) {
	if d.visited == nil || len(d.visited) > 8 { // a large map is slow to clear
		d.visited = object.IDSet{}
	}
	clear(d.visited)
	d.skipped = false
	err = d.introduce(node.Tree, d.distinctTrees(node.Parents), 0, 0)
	abridged = d.found.endCommit()
	return abridged || d.skipped, err
}

// reserve covers what the differ holds, and more.
func (d *differ) reserve(more limits.Bytes) error {
	err := d.memory.Grow(d.ctx, d.found.memorySize()+d.held+more)
	if err == nil {
		err = throttle.Yield(d.ctx)
	}
	return err
}

// introduce appends to found the objects of tree that parents, the trees at its path, lack.
func (d *differ) introduce(id object.ID, parents []object.ID, path PathKey, depth int) error {
	if slices.Contains(parents, id) || d.visited.Has(id) {
		return nil
	}
	d.visited.Add(id)
	self := introduction{Object: Object{id, object.TypeTree, path}}
	if len(parents) > 0 {
		self.previous = parents[0]
	}
	d.found.add(self)
	// At a greater depth, the tree may be over the limit.
	if checked, ok := d.large[id]; ok && depth <= checked {
		d.skipped = true
		return nil
	}
	before := d.changed
	if err := d.introduceEntries(id, parents, path, depth); err != nil {
		return err
	}
	if d.changed-before > maxRepeats {
		if d.large == nil {
			d.large = map[object.ID]int{}
		}
		d.large[id] = depth
	}
	return nil
}

func (d *differ) introduceEntries(id object.ID, parents []object.ID, path PathKey, depth int) error {
	tree, err := d.trees.read(id, &d.trees.tree)
	if d.Partial && errors.Is(err, object.ErrMissing) {
		return nil
	}
	if err == nil {
		err = d.checkDepth(depth)
	}
	if err != nil {
		return err
	}
	changes, err := d.changesFrom(id, tree, parents)
	if errors.Is(err, object.ErrBadTree) {
		return fmt.Errorf("tree %s: %w", id, err)
	} else if err != nil {
		return err
	}
	d.changed += len(changes)
	size := limits.Bytes(len(tree.Data) + changeMemory*cap(changes))
	d.held += size
	defer func() { d.held -= size }()
	if err := d.reserve(introductionMemory * limits.Bytes(len(changes))); err != nil {
		return err
	}
	for i := range changes {
		changes[i].path = path.child(changes[i].Name)
	}
	for i := range changes {
		c := &changes[i]
		switch c.Mode.Type() {
		case object.TypeTree:
			if err := d.introduce(c.ID, c.before, c.path, depth+1); err != nil {
				return err
			}
		case object.TypeBlob:
			blob := introduction{Object: Object{c.ID, object.TypeBlob, c.path}}
			if len(c.before) > 0 {
				blob.previous = c.before[0]
			}
			d.found.add(blob)
		}
	}
	return nil
}

func (d *differ) changesFrom(id object.ID, tree object.Tree, parents []object.ID) (changes []change, err error) {
	for i := range max(len(parents), 1) {
		parent := parentTree{layout: layout{0}}
		if i < len(parents) {
			parent = d.readParent(parents[i])
		}
		if d.left.bytes.Add(-int64(len(tree.Data)+len(parent.tree.Data))) < 0 {
			return nil, limits.Exceeded("inflated_size", "the size of the trees to compare", d.Limits.InflatedSize)
		}
		if i > 0 {
			changes = dropPresent(changes, parent)
			err = d.reserve(changeMemory * limits.Bytes(len(changes)*min(i, maxBefore)) / 4)
		} else {
			changes, err = d.compareTrees(id, tree, parent)
		}
		if err != nil {
			return nil, err
		}
		if len(changes) == 0 {
			break
		}
	}
	if d.left.objects.Add(-int64(len(changes))) < 0 {
		return nil, limits.Exceeded("tree_paths", "the number of paths that these commits change", d.Limits.TreePaths)
	}
	return changes, nil
}
