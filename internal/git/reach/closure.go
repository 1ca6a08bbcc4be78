package reach

import (
	"context"
	"errors"
	"sync"

	"packd/internal/base/datequeue"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// Closure tells whether objects are reachable from a fixed list of tips. It walks only as far as
// each call needs, and caches the result. Tips that cannot be read reach nothing. It is safe for concurrent use.
type Closure struct {
	tips  []object.ID
	isTip object.IDSet

	mu       sync.Mutex
	tags     object.IDSet
	readable []object.ID
	commits  *commitSet
	frontier datequeue.Queue[Node] // unindexed commits whose parents are not yet in commits
	objects  *Selection
}

// NewClosure returns the closure of tips.
func NewClosure(tips []object.ID) *Closure { return &Closure{tips: tips, isTip: object.NewIDSet(tips)} }

// Tips returns the list that the closure was made from.
func (c *Closure) Tips() []object.ID { return c.tips }

// IsTip is the cheapest part of Contains.
func (c *Closure) IsTip(id object.ID) bool { return c.isTip.Has(id) }

// Contains reports whether the tips reach id.
func (c *Closure) Contains(ctx context.Context, g *Graph, id object.ID) (bool, error) {
	return c.ask(g, func(c *Closure, g *Graph) (bool, error) { return c.contains(ctx, g, id) })
}

// ask runs a question. If the graph's index proves damaged, or one that the closure was made with, a closure of its own answers.
func (c *Closure) ask(g *Graph, question func(*Closure, *Graph) (bool, error)) (found bool, err error) {
	err = g.Index.Read(func() (err error) {
		found, err = question(c, g)
		return err
	})
	if !errors.Is(err, ErrDamagedIndex) && !errors.Is(err, mapped.ErrFault) {
		return found, err
	}
	c.mu.Lock()
	c.objects = nil
	c.mu.Unlock()
	return question(NewClosure(c.tips), g.withoutIndex())
}

func (c *Closure) contains(ctx context.Context, g *Graph, id object.ID) (bool, error) {
	if found, err := c.containsFast(ctx, g, id); found || err != nil {
		return found, err
	}
	if kind, _, err := g.typeOf(id); err == nil && kind != object.TypeTree && kind != object.TypeBlob {
		return false, nil
	}
	c.mu.Lock()
	objects, wants := c.objects, c.readable
	c.mu.Unlock()
	if objects != nil {
		return objects.Contains(id), nil
	}
	// Select may wait for memory or for its turn, so it runs outside the lock that other requests take.
	objects, err := g.Select(ctx, Query{Wants: wants, Lenient: true})
	if err != nil {
		return false, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.objects = objects
	return objects.Contains(id), nil
}

// ContainsFast is Contains without listing any tree or blob. It finds one only through the commit that
// first introduced it, so it may miss those, but never a commit or a tag.
func (c *Closure) ContainsFast(ctx context.Context, g *Graph, id object.ID) (bool, error) {
	return c.ask(g, func(c *Closure, g *Graph) (bool, error) { return c.containsFast(ctx, g, id) })
}

func (c *Closure) containsFast(ctx context.Context, g *Graph, id object.ID) (bool, error) {
	if c.IsTip(id) {
		return true, nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// A failed read of the index must leave no half-made state to the next request.
	finished := false
	defer func() {
		if !finished {
			c.commits = nil
		}
	}()
	found, err := c.walkTo(ctx, g, id)
	finished = true
	return found, err
}

func (c *Closure) walkTo(ctx context.Context, g *Graph, id object.ID) (bool, error) {
	if c.commits == nil || c.frontier.Len() > 0 && g.Index.Commits() > c.commits.index.Commits() {
		c.start(g)
	}
	if n, ok := g.Index.Find(id); ok {
		id = g.Index.commitID(g.Index.info(n).origin)
	} else if kind, _, _ := g.typeOf(id); kind != object.TypeCommit {
		return c.tags.Has(id), nil
	}
	for !c.commits.has(id) && c.frontier.Len() > 0 {
		if err := ctx.Err(); err != nil {
			return false, err
		}
		c.add(g, c.frontier.Pop().Parents)
	}
	return c.commits.has(id), nil
}

func (c *Closure) start(g *Graph) {
	c.tags = object.IDSet{}
	c.readable = nil
	c.commits = newCommitSet(g.Index)
	c.frontier = datequeue.Queue[Node]{}
	var commits []object.ID
	for tip := range c.isTip {
		id, kind, err := g.Peel(tip, func(tag object.ID) { c.tags.Add(tag) })
		if err != nil {
			continue
		}
		c.readable = append(c.readable, tip)
		if kind == object.TypeCommit {
			commits = append(commits, id)
		}
	}
	c.add(g, commits)
}

func (c *Closure) add(g *Graph, commits []object.ID) {
	x := c.commits.index
	var indexed []commitNum
	for _, id := range commits {
		if number, ok := x.commit(id.Raw()); ok {
			if !c.commits.indexed.Has(number) {
				indexed = append(indexed, number)
			}
		} else if !c.commits.others.Has(id) {
			if node, err := g.Node(id); err == nil {
				c.commits.others.Add(id)
				c.frontier.Push(node, node.Time)
			}
		}
	}
	x.markAncestors(c.commits.indexed, indexed, nil, nil)
}
