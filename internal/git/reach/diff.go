package reach

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/delta"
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
	d.visited = object.IDSet{}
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
	tree, err := d.readTree(id)
	if d.Partial && errors.Is(err, object.ErrMissing) {
		return nil
	}
	if err == nil {
		err = d.checkDepth(depth)
	}
	if err != nil {
		return err
	}
	changes, err := d.changesFrom(tree, parents)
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
		c := &changes[i]
		switch c.Mode.Type() {
		case object.TypeTree:
			if err := d.introduce(c.ID, c.before, path.child(c.Name), depth+1); err != nil {
				return err
			}
		case object.TypeBlob:
			blob := introduction{Object: Object{c.ID, object.TypeBlob, path.child(c.Name)}}
			if len(c.before) > 0 {
				blob.previous = c.before[0]
			}
			d.found.add(blob)
		}
	}
	return nil
}

// change is an entry that no parent has.
type change struct {
	object.Entry
	before []object.ID // what the parents have of that name and type
}

func (d *differ) changesFrom(tree object.Tree, parents []object.ID) (changes []change, err error) {
	for i := range max(len(parents), 1) {
		var parent object.Tree
		if i < len(parents) {
			// A parent that cannot be read only makes the commit introduce more.
			parent, _ = d.readTree(parents[i])
		}
		if d.left.bytes.Add(-int64(len(tree.Data)+len(parent.Data))) < 0 {
			return nil, limits.Exceeded("inflated_size", "the size of the trees to compare", d.Limits.InflatedSize)
		}
		if i > 0 {
			changes = dropPresent(changes, parent)
			err = d.reserve(changeMemory * limits.Bytes(len(changes)*min(i, maxBefore)) / 4)
		} else {
			changes, err = d.compareTrees(tree, parent)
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

// dropPresent removes the changes that a further parent has. It decodes only the entries that come at
// or after a change's name, since the other side of a merge may differ almost everywhere.
func dropPresent(changes []change, parent object.Tree) []change {
	kept := changes[:0]
	for _, c := range changes {
		skipBefore(&parent, c.Name)
		if old, ok := seek(&parent, &c.Entry); ok && old.Mode.Type() == c.Mode.Type() {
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

// skipBefore steps over entries whose names plainly sort before name.
func skipBefore(tree *object.Tree, name []byte) {
	const shortestMode = len("40000")
	data := tree.Data
	idSize := tree.Format.Size()
	for {
		nul := bytes.IndexByte(data, 0)
		if nul <= shortestMode+1 || nul+idSize >= len(data) {
			break
		}
		start := shortestMode + 1
		if data[shortestMode] != ' ' {
			start++
		}
		other := data[start:nul]
		same := 0
		for same < len(other) && same < len(name) && other[same] == name[same] {
			same++
		}
		if data[start-1] != ' ' || same == len(name) || same < len(other) && other[same] > name[same] ||
			same == len(other) && name[same] <= '/' {
			break
		}
		data = data[nul+1+idSize:]
	}
	tree.Data = data
}

// compareTrees lists the entries of tree that parent lacks. Runs of equal bytes are stepped over
// without being decoded; they were checked as part of the parent.
func (d *differ) compareTrees(tree, parent object.Tree) (changes []change, err error) {
	const reserveEvery = 4096
	idSize := tree.Format.Size()
	for {
		same := delta.CommonPrefix(tree.Data, parent.Data)
		if same == len(tree.Data) && same == len(parent.Data) || tree.Empty() {
			return changes, nil
		}
		if same = wholeEntries(tree.Data[:same], idSize); same == len(tree.Data) {
			return changes, nil
		}
		tree.Data, parent.Data = tree.Data[same:], parent.Data[same:]
		var c change
		if c.Entry, err = tree.Next(); err != nil {
			return nil, err
		}
		if old, ok := seek(&parent, &c.Entry); ok && old.Mode.Type() == c.Mode.Type() {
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
}

// wholeEntries returns the length of the entries that lie entirely within data.
func wholeEntries(data []byte, idSize int) (length int) {
	for {
		nul := bytes.IndexByte(data[length:], 0)
		if nul < 0 || length+nul+1+idSize > len(data) {
			return length
		}
		length += nul + 1 + idSize
	}
}

// seek advances tree up to the place of entry, and past the entry of that name if it has one.
func seek(tree *object.Tree, entry *object.Entry) (object.Entry, bool) {
	for !tree.Empty() {
		rest := *tree
		old, err := rest.Next()
		if err != nil {
			tree.Data = nil
			break
		}
		order := old.Compare(entry)
		if order > 0 {
			break
		}
		*tree = rest
		if order == 0 {
			return old, true
		}
	}
	return object.Entry{}, false
}
