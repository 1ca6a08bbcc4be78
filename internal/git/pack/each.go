package pack

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
)

const (
	chainNodeMemory = 256
	// eachHeapLimit is low because several contents are held at once.
	eachHeapLimit = 1 << 20
)

// chainNode is an entry that is wanted, or that a wanted one is built on.
type chainNode struct {
	entry  Entry
	wanted bool
	deltas []*chainNode
	weight int // the nodes that are built on it
}

// Each gives visit the content of the objects at some offsets, in an order of its own. It expands every
// entry once, where reading them one by one may replay a chain of deltas for each. Call it under mapped.Guard.
func (f *File) Each(ctx context.Context, offsets []int64, visit func(offset int64, content io.Reader) error) error {
	w := chainWalk{File: f, ctx: ctx, visit: visit, nodes: map[int64]*chainNode{}, memory: throttle.NewReservation(ctx)}
	defer w.memory.Release()
	for _, offset := range offsets {
		if err := w.add(offset); err != nil {
			return err
		}
	}
	for _, root := range w.roots {
		root.sortDeltas()
		if err := w.walkRoot(root); err != nil {
			return err
		}
	}
	return nil
}

type chainWalk struct {
	*File
	ctx    context.Context
	visit  func(int64, io.Reader) error
	nodes  map[int64]*chainNode
	roots  []*chainNode
	memory *throttle.Reservation
	held   limits.Bytes // of content
}

// reserve covers the nodes, the content that is held, and more.
func (w *chainWalk) reserve(more limits.Bytes) error {
	size := limits.Bytes(len(w.nodes))*chainNodeMemory + throttle.Pageable(w.ctx, w.held+more)
	return cmp.Or(w.memory.Grow(w.ctx, size), throttle.Yield(w.ctx))
}

// add notes an entry, and its bases as far as they are new.
func (w *chainWalk) add(offset int64) error {
	var chain []*chainNode
	base := offset
	for w.nodes[base] == nil {
		entry, err := w.step(&base, len(chain))
		if err != nil {
			return err
		}
		chain = append(chain, &chainNode{entry: entry})
		if !entry.Kind.IsDelta() {
			break
		}
	}
	parent := w.nodes[base]
	for _, node := range slices.Backward(chain) {
		if parent == nil {
			w.roots = append(w.roots, node)
		} else {
			parent.deltas = append(parent.deltas, node)
		}
		w.nodes[node.entry.Offset] = node
		parent = node
	}
	parent.wanted = true
	return w.reserve(0)
}

// sortDeltas puts the heaviest last. A base is dropped before its last delta's own are expanded, so few are held at once.
func (n *chainNode) sortDeltas() {
	for _, delta := range n.deltas {
		delta.sortDeltas()
		n.weight += 1 + delta.weight
	}
	slices.SortStableFunc(n.deltas, func(a, b *chainNode) int { return cmp.Compare(a.weight, b.weight) })
}

func (w *chainWalk) walkRoot(root *chainNode) error {
	if len(root.deltas) > 0 || !root.entry.isStreamed() {
		content, err := w.expandNode(root, nil)
		if err != nil {
			return err
		}
		return w.walk(root, content)
	}
	_, _, stream, err := w.Stream(root.entry.Offset)
	if err != nil {
		return err
	}
	defer stream.Close()
	return w.visit(root.entry.Offset, stream)
}

func (w *chainWalk) expandNode(node *chainNode, base []byte) (mapped.Region, error) {
	need := node.entry.Size
	if node.entry.Kind.IsDelta() {
		size, err := w.resultSize(&node.entry)
		if err != nil {
			return mapped.Region{}, w.wrap(err)
		}
		need += size
	}
	if err := w.reserve(limits.Bytes(need)); err != nil {
		return mapped.Region{}, err
	}
	content, err := w.expandEntry(&node.entry, base, eachHeapLimit)
	if err != nil {
		content.Release()
		return content, w.wrap(err)
	}
	w.held += limits.Bytes(len(content.Data))
	return content, nil
}

func (w *chainWalk) release(content *mapped.Region) {
	w.held -= limits.Bytes(len(content.Data))
	content.Release()
}

// walk visits a node and all that is built on it, and releases its content.
func (w *chainWalk) walk(node *chainNode, content mapped.Region) error {
	defer w.release(&content)
	if node.wanted {
		if err := w.visit(node.entry.Offset, bytes.NewReader(content.Data)); err != nil {
			return err
		}
	}
	for i, delta := range node.deltas {
		next, err := w.expandNode(delta, content.Data)
		if err != nil {
			return err
		}
		if i == len(node.deltas)-1 {
			w.release(&content)
		}
		if err := w.walk(delta, next); err != nil {
			return err
		}
	}
	return nil
}
