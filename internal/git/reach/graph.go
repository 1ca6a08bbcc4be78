package reach

import (
	"context"
	"fmt"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/base/lru"
	"packd/internal/git/object"
	"packd/internal/git/odb"
)

// Node is what a walk needs to know of a commit. Callers must not change Parents.
type Node struct {
	Tree    object.ID
	Parents []object.ID
	Time    int64 // the committer's, in seconds
}

// Graph is the history in a view of objects. It is safe for concurrent use.
type Graph struct {
	Objects *odb.View
	Index   *Index                    // must be empty if there are Grafts
	Grafts  map[object.ID][]object.ID // parents that replace a commit's own; none for a shallow commit
	Partial bool                      // trees and blobs may be missing by design
	Limits  *limits.Limits
	Nodes   *NodeCache
}

// NodeCache holds the parsed commits that no index covers. The zero value is empty.
type NodeCache struct {
	mu      sync.RWMutex
	nodes   map[object.ID]Node
	parents int
}

// CacheCommit parses and caches a commit that the caller has read, which saves reading it again.
func (g *Graph) CacheCommit(id object.ID, data []byte) (Node, error) {
	commit, err := object.ParseCommit(id.Format(), data)
	if err != nil {
		return Node{}, fmt.Errorf("object %s: %w", id, err)
	}
	node := Node{Tree: commit.Tree, Parents: commit.Parents, Time: commit.Committer.Unix()}
	cache := g.Nodes
	cache.mu.Lock()
	defer cache.mu.Unlock()
	cache.parents += len(node.Parents)
	if cache.parents-2*len(cache.nodes) > g.Limits.TreePaths {
		return Node{}, limits.Exceeded("tree_paths", "the number of parents of these commits", g.Limits.TreePaths)
	}
	if cache.nodes == nil {
		cache.nodes = map[object.ID]Node{}
	}
	cache.nodes[id] = node
	return node, nil
}

// Node returns a commit, with its grafts applied.
func (g *Graph) Node(id object.ID) (Node, error) {
	node, ok := g.Index.node(id)
	if ok {
		return node, nil
	}
	g.Nodes.mu.RLock()
	node, ok = g.Nodes.nodes[id]
	g.Nodes.mu.RUnlock()
	if !ok {
		data, err := g.Objects.ReadAs(id, object.TypeCommit)
		if err != nil {
			return node, err
		}
		if node, err = g.CacheCommit(id, data); err != nil {
			return node, err
		}
	}
	if parents, ok := g.Grafts[id]; ok {
		node.Parents = parents
	}
	return node, nil
}

// node reports false, too, if the index is damaged.
func (x *Index) node(id object.ID) (node Node, ok bool) {
	err := x.Read(func() error {
		var c commitNum
		if c, ok = x.commit(id.Raw()); !ok {
			return nil
		}
		commit := x.commitAt(c)
		node = Node{Tree: x.ID(commit.tree), Time: commit.time}
		for _, parent := range x.parentsOf(c) {
			node.Parents = append(node.Parents, x.commitID(parent))
		}
		return nil
	})
	return node, ok && err == nil
}

// typeOf is zero if the index lacks the object, or is damaged.
func (x *Index) typeOf(id object.ID) (kind object.Type) {
	_ = x.Read(func() error {
		if n, ok := x.Find(id); ok {
			kind = x.kind(n)
		}
		return nil
	})
	return kind
}

type tagKey struct {
	dir string
	id  object.ID
}

type tagLink struct {
	target object.ID
	kind   object.Type
}

// Every clone and every listing follows all of a repository's tags.
var tagLinks = lru.New[tagKey, tagLink](32 << 20)

const tagLinkCost = 256

// Peel follows annotated tags to what they name, and passes each tag to visit, which may be nil.
func (g *Graph) Peel(id object.ID, visit func(tag object.ID)) (object.ID, object.Type, error) {
	var claimed object.Type
	for {
		kind, link, err := g.typeOf(id)
		if err == nil && claimed != 0 && kind != claimed {
			err = object.TypeError{ID: id, Got: kind, Want: claimed}
		}
		if err != nil || kind != object.TypeTag {
			return id, kind, err
		}
		if visit != nil {
			visit(id)
		}
		id, claimed = link.target, link.kind
	}
}

func (g *Graph) typeOf(id object.ID) (object.Type, tagLink, error) {
	if kind := g.Index.typeOf(id); kind != 0 {
		return kind, tagLink{}, nil
	}
	key := tagKey{g.Objects.Dirs()[0], id}
	if link, ok := tagLinks.Get(key); ok {
		return object.TypeTag, link, nil
	}
	kind, err := g.Objects.Type(id)
	if err != nil || kind != object.TypeTag {
		return kind, tagLink{}, err
	}
	tag, err := object.ReadTag(g.Objects, id)
	if err != nil {
		return kind, tagLink{}, err
	}
	link := tagLink{tag.Object, tag.Type}
	if !g.Objects.Quarantined() {
		tagLinks.Add(key, link, tagLinkCost)
	}
	return kind, link, nil
}

// PeelCommits returns the commits that ids lead to, skipping those that lead to anything else.
func (g *Graph) PeelCommits(ids []object.ID) []object.ID {
	commits := make([]object.ID, 0, len(ids))
	for _, id := range ids {
		if commit, kind, err := g.Peel(id, nil); err == nil && kind == object.TypeCommit {
			commits = append(commits, commit)
		}
	}
	return commits
}

// ParentsFirst lists the commits that tips reach, each after its parents. For each commit that it
// visits it calls open once, which returns the parents to go on to, or false to leave the commit out.
func ParentsFirst(ctx context.Context, tips []object.ID, open func(object.ID) ([]object.ID, bool, error)) ([]object.ID, error) {
	type frame struct {
		id      object.ID
		pending []object.ID
	}
	var order []object.ID
	seen := object.IDSet{}
	for stack := []frame{{pending: tips}}; ; {
		top := &stack[len(stack)-1]
		if len(top.pending) == 0 {
			if len(stack) == 1 {
				return order, nil
			}
			order = append(order, top.id)
			stack = stack[:len(stack)-1]
			continue
		}
		id := top.pending[0]
		top.pending = top.pending[1:]
		if !seen.Add(id) {
			continue
		}
		parents, include, err := open(id)
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return nil, err
		}
		if include {
			stack = append(stack, frame{id, parents})
		}
	}
}
