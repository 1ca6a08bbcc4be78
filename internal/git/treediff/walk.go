package treediff

import (
	"context"
	"errors"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

const (
	// A few small trees can name billions of paths. After this many, a walk first counts all that
	// remain, which takes time in proportion to the distinct trees only.
	measureAfter = 10_000
	// Wide trees and long paths are work too, and count as one path for so many bytes.
	treeBytesPerPath = 4096
	nameBytesPerPath = 256
	// maxOpenTrees bounds the trees that are open at once, in units of the largest one allowed.
	maxOpenTrees = 4

	costEntrySize = 64
	pathsPerYield = 1024
)

var errStopped = errors.New("the caller stopped reading")

// walk is one comparison. In every list of ids or files the new side is first, then the parents.
type walk struct {
	*Differ
	ctx       context.Context
	yield     func(Change, error) bool
	roots     []object.ID
	path      []byte
	openSize  limits.Bytes
	outerSize limits.Bytes // what the walk that this one measures has open
	costsSize limits.Bytes
	start     int
	costs     map[string]int // of directories, by their ids; nil until the walk is measured
}

func (w *walk) tooMany() error {
	return limits.Exceeded("tree_paths", "the number of paths to compare", w.limits.TreePaths)
}

func (w *walk) spend(paths int) error {
	w.spent += paths
	if w.spent > w.limits.TreePaths {
		return w.tooMany()
	}
	if w.spent%pathsPerYield < paths {
		if err := throttle.Yield(w.ctx); err != nil {
			return err
		}
	}
	if w.costs != nil || w.spent-w.start < measureAfter {
		return nil
	}
	ahead := walk{Differ: w.Differ, ctx: w.ctx, outerSize: w.openSize, costs: map[string]int{}}
	w.costs = map[string]int{}
	_, err := ahead.measure(w.roots, 0, w.limits.TreePaths-w.start)
	return err
}

// open reads the trees of one directory.
func (w *walk) open(ids []object.ID, depth int) (*directory, error) {
	if depth > w.limits.TreeDepth {
		return nil, limits.Exceeded("tree_depth", "the nesting of directories", w.limits.TreeDepth)
	}
	if err := throttle.Yield(w.ctx); err != nil {
		return nil, err
	}
	dir := &directory{sides: make([]side, len(ids)), files: make([]File, len(ids))}
	for i, id := range ids {
		if id.IsZero() || id == id.Format().EmptyTree() {
			continue
		}
		tree, err := w.readTree(id, dir.size)
		if err != nil {
			return nil, err
		}
		dir.sides[i].rest = tree
		dir.size += limits.Bytes(len(tree.Data))
	}
	w.openSize += dir.size
	return dir, nil
}

// readTree reserves a tree before it reads it. Its directory already holds others of some size.
func (w *walk) readTree(id object.ID, others limits.Bytes) (object.Tree, error) {
	kind, size, err := w.objects.Stat(id)
	if err != nil {
		return object.Tree{}, err
	}
	if kind != object.TypeTree {
		return object.Tree{}, object.TypeError{ID: id, Got: kind, Want: object.TypeTree}
	}
	total := w.openSize + others + limits.Bytes(size)
	if total > maxOpenTrees*w.limits.MetadataSize {
		return object.Tree{}, limits.Exceeded("metadata_size", "the size of the trees along one path", w.limits.MetadataSize)
	}
	if err := w.memory.Grow(w.ctx, total+w.outerSize+w.costsSize); err != nil {
		return object.Tree{}, err
	}
	_, data, err := w.objects.Read(id)
	return object.Tree{Format: id.Format(), Data: data}, errors.Join(err, throttle.Yield(w.ctx))
}

func (w *walk) close(dir *directory) { w.openSize -= dir.size }

func (w *walk) emit(ids []object.ID, depth int) error {
	dir, err := w.open(ids, depth)
	if err != nil {
		return err
	}
	defer w.close(dir)
	if err := w.spend(dir.cost()); err != nil {
		return err
	}
	for prefix := len(w.path); dir.next(); {
		w.path = append(w.path[:prefix], dir.name...)
		if err := w.spend(1 + len(w.path)/nameBytesPerPath); err != nil {
			return err
		}
		if dir.isTree {
			w.path = append(w.path, '/')
			if err := w.emit(dir.ids(), depth+1); err != nil {
				return err
			}
		} else if !w.yield(Change{Path: string(w.path), Old: dir.files[1], New: dir.files[0]}, nil) {
			return errStopped
		}
	}
	return dir.err
}

// measure returns at most what emit would spend on a directory, or an error if that is over budget.
func (w *walk) measure(ids []object.ID, depth, budget int) (int, error) {
	var key []byte
	for _, id := range ids {
		key = append(append(key, byte(id.Format())), id.Raw()...)
	}
	if cost, ok := w.costs[string(key)]; ok {
		return cost, nil
	}
	dir, err := w.open(ids, depth)
	if err != nil {
		return 0, err
	}
	defer w.close(dir)
	cost := dir.cost()
	for cost <= budget && dir.next() {
		cost++
		if dir.isTree {
			below, err := w.measure(dir.ids(), depth+1, budget-cost)
			if err != nil {
				return 0, err
			}
			cost += below
		}
	}
	if cost > budget {
		return 0, w.tooMany()
	}
	w.costs[string(key)] = cost
	w.costsSize += costEntrySize + limits.Bytes(len(key))
	return cost, dir.err
}
