package reach

import (
	"cmp"
	"errors"
	"fmt"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// treeWalk is the state of selecting objects by reading trees. A tree is read once, unless a filter
// could treat its entries differently at another path or depth.
type treeWalk struct {
	visited       objectSet
	shallowest    map[object.ID]int
	visitedAtPath map[treeAtPath]struct{}
	pathBytes     int // in visitedAtPath
	path          []byte
	revisitCost   int
	skipHad       bool
}

type treeAtPath struct {
	id   object.ID
	path string
}

func (g *Graph) readTree(id object.ID) (object.Tree, error) {
	data, err := g.Objects.ReadAs(id, object.TypeTree)
	return object.Tree{Format: id.Format(), Data: data}, err
}

func (g *Graph) checkDepth(depth int) error {
	if depth > g.Limits.TreeDepth {
		return limits.Exceeded("tree_depth", "the depth of a tree", g.Limits.TreeDepth)
	}
	return nil
}

// settle reserves memory for what the selection holds by now, and lets other requests have a turn.
func (s *selector) settle() error {
	const mapEntry, listedObject = 96, 192
	w := &s.walk
	size := 4*s.index.Objects()/8 + w.pathBytes +
		mapEntry*(len(s.hadAtPath)+len(w.shallowest)+len(w.visitedAtPath)) +
		listedObject*(len(s.sent.list)+len(s.had.list)+len(w.visited.list))
	if s.failure == nil {
		s.failure = s.memory.Grow(s.ctx, limits.Bytes(size))
	}
	return cmp.Or(s.failure, throttle.Yield(s.ctx))
}

// markTreesHad notes the whole trees of those commits that the client has.
func (s *selector) markTreesHad(commits []object.ID) {
	for _, id := range commits {
		if !s.hadCommits.has(id) {
			continue
		}
		if node, err := s.Node(id); err == nil {
			s.markHad(node.Tree, 0, 0)
		}
	}
}

// markHad marks a tree and its content as the client's. That only makes the pack smaller, so errors are ignored.
func (s *selector) markHad(id object.ID, path PathKey, depth int) {
	if s.checkDepth(depth) != nil || !s.addHad(Object{id, object.TypeTree, path}) {
		return
	}
	if s.settle() != nil {
		return
	}
	tree, _ := s.readTree(id)
	for entry, err := range tree.Entries() {
		switch kind := entry.Mode.Type(); {
		case err != nil:
		case kind == object.TypeTree:
			s.markHad(entry.ID, path.child(entry.Name), depth+1)
		case kind == object.TypeBlob:
			s.addHad(Object{entry.ID, kind, path.child(entry.Name)})
		}
	}
}

func (s *selector) addHad(o Object) bool {
	if !s.had.add(o) {
		return false
	}
	if s.hadAtPath == nil {
		s.hadAtPath = map[PathKey]object.ID{}
	}
	if _, ok := s.hadAtPath[o.Path]; !ok {
		s.hadAtPath[o.Path] = o.ID
	}
	return true
}

func (s *selector) walkCommits(commits []object.ID) error {
	trees := make([]object.ID, len(commits))
	for i, id := range commits {
		node, err := s.Node(id)
		if err != nil {
			return err
		}
		trees[i] = node.Tree
		s.markTreesHad(node.Parents)
	}
	s.walk.skipHad = true
	for _, tree := range trees {
		if err := s.walkTree(tree, 0, 0); err != nil {
			return err
		}
	}
	return nil
}

func (s *selector) tooDeep(depth int) bool {
	return s.Filter.TreeDepth != nil && depth >= *s.Filter.TreeDepth
}

func (s *selector) walkTree(id object.ID, path PathKey, depth int) error {
	tree := Object{id, object.TypeTree, path}
	if s.tooDeep(depth) || s.walk.skipHad && s.isHad(id) || !s.firstVisit(tree, depth) {
		return nil
	}
	if !s.omit[object.TypeTree] {
		s.Add(tree)
	}
	return s.walkEntries(id, path, depth+1)
}

func (s *selector) firstVisit(tree Object, depth int) bool {
	w := &s.walk
	switch {
	case s.Filter.Sparse != nil:
		key := treeAtPath{tree.ID, string(w.path)}
		if _, ok := w.visitedAtPath[key]; ok {
			return false
		}
		if w.visitedAtPath == nil {
			w.visitedAtPath = map[treeAtPath]struct{}{}
		}
		w.visitedAtPath[key] = struct{}{}
		w.pathBytes += len(key.path)
		return true
	case s.Filter.TreeDepth != nil:
		if before, ok := w.shallowest[tree.ID]; ok && before <= depth {
			return false
		}
		if w.shallowest == nil {
			w.shallowest = map[object.ID]int{}
		}
		w.shallowest[tree.ID] = depth
		return true
	}
	return w.visited.add(tree)
}

// walkEntries selects what a tree holds; depth is that of its entries.
func (s *selector) walkEntries(id object.ID, path PathKey, depth int) error {
	if s.tooDeep(depth) {
		return nil
	}
	if err := errors.Join(s.checkDepth(depth-1), s.settle()); err != nil {
		return err
	}
	tree, err := s.readTree(id)
	if err != nil && !s.Lenient {
		return fmt.Errorf("bad tree object %s: %w", id, err)
	}
	if err := s.chargeRevisit(tree, id); err != nil {
		return err
	}
	dir := len(s.walk.path)
	defer func() { s.walk.path = s.walk.path[:dir] }()
	for !tree.Empty() {
		entry, err := tree.Next()
		if err != nil && s.Lenient {
			break
		} else if err != nil {
			return fmt.Errorf("tree %s: %w", id, err)
		}
		s.walk.path = append(s.walk.path[:dir], entry.Name...)
		switch entry.Mode.Type() {
		case object.TypeTree:
			s.walk.path = append(s.walk.path, '/')
			err = s.walkTree(entry.ID, path.child(entry.Name), depth)
		case object.TypeBlob:
			err = s.walkBlob(&entry, path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// chargeRevisit charges for reading a tree again at another path, since a few small trees can
// expand to billions of paths. A long path costs memory, so it counts for more.
func (s *selector) chargeRevisit(tree object.Tree, id object.ID) error {
	const typicalEntry, visitCost = 32, 16
	if s.Filter.Sparse == nil || s.walk.visited.add(Object{ID: id, Type: object.TypeTree}) {
		return nil
	}
	s.walk.revisitCost += len(tree.Data)/typicalEntry + len(s.walk.path)/8 + visitCost
	if s.walk.revisitCost > s.Limits.TreePaths {
		return limits.Exceeded("tree_paths", "the number of paths that the filter must judge", s.Limits.TreePaths)
	}
	return nil
}

func (s *selector) walkBlob(entry *object.Entry, dir PathKey) error {
	if s.omit[object.TypeBlob] || s.Contains(entry.ID) || s.walk.skipHad && s.isHad(entry.ID) {
		return nil
	}
	if s.Filter.Sparse != nil {
		if included, err := s.Filter.Sparse(s.ctx, s.walk.path); !included || err != nil {
			return err
		}
	}
	if s.Filter.BlobLimit != nil {
		if small, err := s.belowBlobLimit(entry.ID); !small || err != nil {
			return err
		}
	}
	s.Add(Object{entry.ID, object.TypeBlob, dir.child(entry.Name)})
	return nil
}
