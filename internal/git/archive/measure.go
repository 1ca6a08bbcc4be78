package archive

import (
	"bytes"
	"context"
	"fmt"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// treeSize is the number of paths below a tree, and their greatest depth.
type treeSize struct{ paths, depth int }

// measurer checks a tree against the limits before anything is written. It reads each distinct tree
// once, so a few small trees that expand to billions of paths are refused at once.
type measurer struct {
	objects object.Reader
	limits  limits.Limits
	known   map[object.ID]treeSize
	memory  *throttle.Reservation
	longest limits.Bytes // the most that the trees along one path have
}

// measure checks the archive's tree, and reserves the memory to walk it.
func (a *Archive) measure(ctx context.Context) error {
	m := &measurer{objects: a.objects, limits: a.limits, known: map[object.ID]treeSize{}, memory: throttle.NewReservation(ctx)}
	_, err := m.measure(ctx, a.tree, 0, 0)
	m.memory.Shrink(m.longest)
	return err
}

// measure takes the depth of the tree and the size of the trees above it, which are held in memory.
func (m *measurer) measure(ctx context.Context, id object.ID, depth int, ancestorBytes limits.Bytes) (treeSize, error) {
	size, known := m.known[id]
	if depth+size.depth > m.limits.TreeDepth {
		return size, limits.Exceeded("tree_depth", "the depth of the tree", m.limits.TreeDepth)
	}
	if err := throttle.Yield(ctx); known || err != nil {
		return size, err
	}
	_, treeBytes, err := m.objects.Stat(id)
	if err != nil {
		return size, err
	}
	ancestorBytes += limits.Bytes(treeBytes)
	if ancestorBytes > m.limits.MetadataSize {
		return size, limits.Exceeded("metadata_size", "the size of the trees along one path", m.limits.MetadataSize)
	}
	const knownTree = 128
	m.longest = max(m.longest, ancestorBytes)
	if err := m.memory.Grow(ctx, m.longest+limits.Bytes(len(m.known))*knownTree); err != nil {
		return size, err
	}
	tree, err := object.ReadTree(m.objects, id)
	if err != nil {
		return size, err
	}
	for e, err := range tree.Entries() {
		if err != nil {
			return size, fmt.Errorf("tree %s: %w", id, err)
		}
		if isUnsafe(e.Name) {
			return size, refuse(fmt.Errorf("tree %s holds the name %.80q, which is not safe to unpack", id, e.Name))
		}
		size.paths++
		if e.Mode.IsTree() {
			below, err := m.measure(ctx, e.ID, depth+1, ancestorBytes)
			if err != nil {
				return size, err
			}
			size = treeSize{size.paths + below.paths, max(size.depth, below.depth+1)}
		}
		if size.paths > m.limits.TreePaths {
			return size, limits.Exceeded("tree_paths", "the number of paths in the tree", m.limits.TreePaths)
		}
	}
	m.known[id] = size
	return size, nil
}

func isUnsafe(name []byte) bool {
	if bytes.IndexByte(name, '/') >= 0 {
		return true
	}
	for part := range bytes.SplitSeq(name, []byte(`\`)) { // a separator where archives may be unpacked
		if string(part) == ".." || bytes.EqualFold(part, []byte(".git")) {
			return true
		}
	}
	return string(name) == "."
}
