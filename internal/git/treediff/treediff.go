// Package treediff lists the paths that differ between trees, within bounds.
package treediff

import (
	"context"
	"errors"
	"iter"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// File is what a path holds on one side of a change: a blob or a submodule. The zero File is nothing.
type File struct {
	Mode object.Mode // canonical
	ID   object.ID
}

// Exists reports whether the path holds anything.
func (f File) Exists() bool { return f.Mode != 0 }

// IsBlob reports whether the path holds a file or a symbolic link.
func (f File) IsBlob() bool { return f.Mode.Type() == object.TypeBlob }

// Change is one path that differs. Directories are not reported, only what is in them, and renames
// are not detected.
type Change struct {
	Path     string // raw bytes, which need not be UTF-8
	Old, New File
}

// Differ compares trees for one request: all its calls together visit at most limits.TreePaths
// paths. One goroutine at a time may use it.
type Differ struct {
	objects object.Reader
	limits  limits.Limits
	spent   int
	memory  *throttle.Reservation // for the walk in progress
}

// New returns a Differ.
func New(objects object.Reader, bounds limits.Limits) *Differ {
	return &Differ{objects: objects, limits: bounds}
}

// Trees yields the changes from one tree to another, in Git's order, and ends after an error.
// The zero id stands for the empty tree.
func (d *Differ) Trees(ctx context.Context, from, to object.ID) iter.Seq2[Change, error] {
	return d.Merge(ctx, []object.ID{from}, to)
}

// Merge yields the paths at which a tree differs from every one of its parents' trees, as
// `git diff-tree -c` does. Old is the first parent's. With no parents every path is new.
func (d *Differ) Merge(ctx context.Context, parents []object.ID, tree object.ID) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		if slices.Contains(parents, tree) {
			return
		}
		roots := append([]object.ID{tree}, parents...)
		if len(parents) == 0 {
			roots = append(roots, object.ID{})
		}
		if d.memory == nil {
			d.memory = throttle.NewReservation(ctx)
		}
		defer d.memory.Release()
		w := walk{Differ: d, ctx: ctx, roots: roots, start: d.spent, yield: yield}
		if err := w.emit(roots, 0); err != nil && !errors.Is(err, errStopped) {
			yield(Change{}, err)
		}
	}
}

// Commit yields what a commit itself changes: for a merge, what it takes from no parent.
func (d *Differ) Commit(ctx context.Context, commit *object.Commit) iter.Seq2[Change, error] {
	var trees []object.ID
	seen := object.IDSet{}
	for _, id := range commit.Parents {
		if !seen.Add(id) {
			continue
		}
		parent, err := object.ReadCommit(d.objects, id)
		if err != nil {
			return func(yield func(Change, error) bool) { yield(Change{}, err) }
		}
		trees = append(trees, parent.Tree)
	}
	return d.Merge(ctx, trees, commit.Tree)
}
