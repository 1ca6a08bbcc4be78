package repo

import (
	"errors"
	"fmt"
	"iter"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/reach"
)

// tipResult is the result of checking a tip, tag or tree, down to the first commit. Each tag and
// tree is checked once, however many tips share it.
type tipResult struct {
	err    error
	commit object.ID // where a chain of tags ends, if at a commit
	height int
}

// followTips checks the tips down to their first commits, and returns those commits.
func (c *connectivity) followTips(tips []object.ID) (heads []object.ID, err error) {
	for _, id := range tips {
		if _, done := c.tips[id]; done {
			continue
		}
		var tip tipResult
		var kind object.Type
		if kind, tip.err = c.kindOf(id); tip.err == nil {
			if tip, err = c.follow(reach.Object{ID: id, Type: kind}, 0); err != nil {
				return nil, err
			}
		}
		c.tips[id] = tip
		if tip.err == nil && !tip.commit.IsZero() {
			heads = append(heads, tip.commit)
		}
	}
	return heads, nil
}

// follow reads an object only after checking that the pusher may see it.
// Its error fails every tip.
func (c *connectivity) follow(o reach.Object, depth int) (tipResult, error) {
	if err := c.checkObject(o.ID, o.Type); err != nil || o.Type == object.TypeBlob {
		return tipResult{err: err}, nil //nolint:nilerr // it fails only the tips that lead here
	}
	if o.Type == object.TypeCommit {
		return tipResult{commit: o.ID}, nil
	}
	result, known := c.followed[o.ID]
	if limit := c.graph.Limits.TreeDepth; depth+result.height > limit {
		return result, limits.Exceeded("tree_depth", "the depth of a tree or a chain of tags", limit)
	}
	if known {
		return result, nil
	}
	for child, readErr := range c.children(o) {
		if readErr != nil {
			result.err = readErr
			break
		}
		below, err := c.follow(child, depth+1)
		if err != nil {
			return below, err
		}
		result = tipResult{below.err, below.commit, max(result.height, below.height+1)}
		if result.err != nil {
			break
		}
	}
	c.followed[o.ID] = result
	return result, c.ctx.Err()
}

// children yields what a tag or tree names, submodules aside. It ends after an error.
func (c *connectivity) children(o reach.Object) iter.Seq2[reach.Object, error] {
	return func(yield func(reach.Object, error) bool) {
		if o.Type == object.TypeTag {
			if tag, err := object.ReadTag(c.view, o.ID); err != nil {
				yield(o, err)
			} else {
				yield(reach.Object{ID: tag.Object, Type: tag.Type}, nil)
			}
			return
		}
		tree, err := object.ReadTree(c.view, o.ID)
		if err != nil && (!c.graph.Partial || !errors.Is(err, object.ErrMissing)) {
			yield(o, err)
			return
		}
		for entry, err := range tree.Entries() {
			if kind := entry.Mode.Type(); (err != nil || kind != object.TypeCommit) && !yield(reach.Object{ID: entry.ID, Type: kind}, err) {
				return
			}
		}
	}
}

func (c *connectivity) checkTip(tip tipResult) Connection {
	if tip.err != nil || tip.commit.IsZero() {
		return Connection{Err: tip.err}
	}
	return c.checkHistory(tip.commit)
}

// markTips visits what connected tips lead to, up to and including the first commits.
func (c *connectivity) markTips(tips []object.ID, mark func(reach.Object)) error {
	visited := map[object.ID]bool{}
	for _, id := range tips {
		if tip, ok := c.tips[id]; !ok || c.checkTip(tip).Err != nil {
			return fmt.Errorf("the history of %s has not been found whole", id)
		}
		kind, err := c.kindOf(id)
		if err == nil {
			err = c.markFrom(reach.Object{ID: id, Type: kind}, visited, mark)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *connectivity) markFrom(o reach.Object, visited map[object.ID]bool, mark func(reach.Object)) error {
	mark(o)
	if o.Type == object.TypeBlob || o.Type == object.TypeCommit || visited[o.ID] {
		return nil
	}
	visited[o.ID] = true
	for child, err := range c.children(o) {
		if err == nil {
			err = c.markFrom(child, visited, mark)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
