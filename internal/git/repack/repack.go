// Package repack chooses deltas for a set of stored objects, and writes them as one pack.
package repack

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
)

// MaxDepth bounds chains of deltas, as Git's default does.
const MaxDepth = 50

// Item is an object to pack.
type Item struct {
	ID   object.ID
	Path reach.PathKey
	Age  uint32 // any order in which later objects count higher
	// File is the pack to copy from, or nil for a loose object. Where an object is in several,
	// always naming the earliest of one fixed order keeps reused deltas free of cycles.
	File *pack.File
	At   pack.Position
	// Spare says that readers find the object elsewhere first, so that it is only copied.
	Spare bool
}

// Job is one pack to write.
type Job struct {
	Objects    *odb.View
	Items      []Item // no id twice
	Fresh      bool   // search again even for objects that are stored as deltas
	Workers    int
	ScratchDir string
	// Step is called often, from every worker, as objects are searched. It may sleep.
	Step func(done, total int)
}

// entry is an item with the form that it will take.
type entry struct {
	Item
	kind        object.Type
	size        int64
	storedWhole bool
	storedSize  int64
	base        *entry
	reused      bool // the delta on base is the stored one
	depth       int  // of deltas above it
	height      int  // of reused deltas below it
	found       spooled

	firstChild, nextSibling *entry
	offset                  int64 // in the new pack
}

// Write sends the pack.
func (j *Job) Write(ctx context.Context, dest io.Writer) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	entries := make([]entry, len(j.Items))
	for i, item := range j.Items {
		entries[i].Item = item
	}
	if err := j.reuseDeltas(entries); err != nil {
		return fmt.Errorf("read the stored deltas: %w", err)
	}
	deltas := &spool{dir: j.ScratchDir}
	defer deltas.close()
	if err := j.search(ctx, entries, deltas); err != nil {
		return fmt.Errorf("search for deltas: %w", err)
	}
	w := &writer{Job: j, deltas: deltas, out: pack.NewWriter(dest, j.Objects.Format(), len(entries))}
	defer w.out.Abort()
	for _, root := range linkDeltaTrees(entries) {
		if err := w.writeDeltaTree(root); err != nil {
			return fmt.Errorf("write %s and its deltas to the new pack: %w", root.ID, err)
		}
	}
	if err := w.out.Finish(); err != nil {
		return fmt.Errorf("finish the new pack: %w", err)
	}
	return nil
}

// reuseDeltas keeps each stored delta whose base is packed too, and cuts chains that are too long.
func (j *Job) reuseDeltas(entries []entry) error {
	byID := map[object.ID]*entry{}
	for i := range entries {
		if !j.Fresh {
			byID[entries[i].ID] = &entries[i]
		}
	}
	for i := range entries {
		e := &entries[i]
		if e.File == nil {
			continue
		}
		layout, err := e.File.Layout()
		if err != nil {
			return err
		}
		base, err := layout.Base(e.At)
		if err != nil {
			return err
		}
		e.storedSize = layout.Offset(e.At+1) - layout.Offset(e.At)
		e.storedWhole = base == pack.NoBase
		if !e.storedWhole {
			e.base = byID[layout.ID(base)]
			e.reused = e.base != nil
			e.depth = unknownDepth
		}
	}
	for i := range entries {
		computeDepth(&entries[i], len(entries))
	}
	return nil
}

const unknownDepth = -1

func computeDepth(e *entry, maxChain int) {
	var chain []*entry
	for ; e != nil && e.depth == unknownDepth; e = e.base {
		chain = append(chain, e)
		if len(chain) > maxChain {
			e.base = nil // a damaged pack; reading the object will say so
		}
	}
	for _, e := range slices.Backward(chain) {
		if e.base == nil || e.base.depth >= MaxDepth {
			e.base = nil
			e.reused = false
			e.depth = 0
			continue
		}
		e.depth = e.base.depth + 1
		for above, height := e.base, 1; above != nil && above.height < height; above, height = above.base, height+1 {
			above.height = height
		}
	}
}

// linkDeltaTrees returns the entries that are not deltas, in the order of writing: commits, tags, trees,
// blobs, each newest first. A clone that wants only some types then copies few, long runs.
func linkDeltaTrees(entries []entry) (roots []*entry) {
	for i := range entries {
		if e := &entries[i]; e.base == nil {
			roots = append(roots, e)
		} else {
			e.nextSibling = e.base.firstChild
			e.base.firstChild = e
		}
	}
	rank := [...]int{object.TypeCommit: 0, object.TypeTag: 1, object.TypeTree: 2, object.TypeBlob: 3}
	slices.SortStableFunc(roots, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(rank[a.kind], rank[b.kind]), cmp.Compare(b.Age, a.Age))
	})
	return roots
}
