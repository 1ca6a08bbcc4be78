package reach

import (
	"bytes"
	"context"
	"runtime"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// layout is the offset of each entry of a tree, and of the end of the last whole one.
type layout []int

// treeReader reads the trees of neighbouring commits, for one goroutine.
type treeReader struct {
	*Graph
	expander *pack.Expander // nil in a small batch, or if memory is short
	packs    []*pack.File   // the latest hit first
	// The buffers of the tree that is being compared, and of its parent.
	tree, parent []byte

	layouts    map[object.ID]layout
	layoutSize int // of the distinct layouts, and of the map
}

const (
	// expandersSize is shared by the cores.
	expandersSize = 32 * limits.MiB
	// maxLayoutSize bounds the offsets that a treeReader keeps.
	maxLayoutSize = 128 << 10
	// Smaller trees are read again faster than they are looked up.
	minLayoutEntries = 16
	maxLayoutEntries = maxLayoutSize / 4
	layoutOverhead   = 16
)

// expand readies the reader for thousands of commits. Call close afterwards.
func (r *treeReader) expand(ctx context.Context) {
	size := max(expandersSize/limits.Bytes(runtime.GOMAXPROCS(0)), pack.MinExpanderSize)
	r.expander = pack.NewExpander(ctx, size)
	r.packs = slices.Clone(r.Objects.Packs())
	slices.Reverse(r.packs)
}

func (r *treeReader) close() {
	if r.expander != nil {
		r.expander.Close()
	}
}

// read returns a tree, and may reuse buffer for it.
func (r *treeReader) read(id object.ID, buffer *[]byte) (object.Tree, error) {
	if r.expander != nil {
		if file, offset, err := r.locate(id); err == nil && file != nil {
			if data, ok := r.expander.Append((*buffer)[:0], file, offset, object.TypeTree); ok {
				*buffer = data
				return object.Tree{Format: id.Format(), Data: data}, nil
			}
		}
	}
	return r.readTree(id)
}

func (r *treeReader) locate(id object.ID) (file *pack.File, offset int64, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	for i, file := range r.packs {
		if offset, ok := file.Find(id); ok {
			r.packs[0], r.packs[i] = file, r.packs[0]
			return file, offset, nil
		}
	}
	return nil, 0, nil
}

// layoutOf finds a tree's entries without decoding them.
func (r *treeReader) layoutOf(id object.ID, tree object.Tree) layout {
	if known, ok := r.layouts[id]; ok && !tree.Empty() {
		return known
	}
	found := make(layout, 1, 1+len(tree.Data)/32)
	for at := 0; ; {
		nul := bytes.IndexByte(tree.Data[at:], 0)
		at += nul + 1 + tree.Format.Size()
		if nul < 0 || at > len(tree.Data) {
			break
		}
		found = append(found, at)
	}
	r.keepLayout(id, found, cap(found))
	return found
}

// keepLayout remembers a layout, of which so many offsets are not shared with a known one.
func (r *treeReader) keepLayout(id object.ID, l layout, size int) {
	if len(l) < minLayoutEntries || len(l) > maxLayoutEntries {
		return
	}
	if r.layouts == nil || r.layoutSize > maxLayoutSize {
		r.layouts = map[object.ID]layout{}
		r.layoutSize = len(l)
	}
	r.layouts[id] = l
	r.layoutSize += size + layoutOverhead
}
