package repo

import (
	"errors"
	"path/filepath"
	"slices"

	"packd/internal/git/object"
	"packd/internal/git/refs"
)

func (r *Repo) shallowFile() string { return filepath.Join(r.commonDir, "shallow") }

// AddShallow records, durably, commits whose parents the repository lacks.
func (r *Repo) AddShallow(commits []object.ID) error {
	if len(commits) == 0 {
		return nil
	}
	if err := r.RemoveCommitGraph(); err != nil {
		return err
	}
	return r.editShallow(func(current []object.ID) []object.ID { return append(current, commits...) })
}

// RemoveShallow undoes AddShallow, for commits that are gone or whose history has come.
func (r *Repo) RemoveShallow(commits []object.ID) error {
	if len(commits) == 0 {
		return nil
	}
	removed := object.NewIDSet(commits)
	return r.editShallow(func(current []object.ID) []object.ID { return slices.DeleteFunc(current, removed.Has) })
}

func (r *Repo) editShallow(edit func([]object.ID) []object.ID) error {
	return r.refs.UpdateShallow(func() (content []byte, err error) {
		current, err := r.readGrafts()
		if err != nil {
			return nil, err
		}
		commits := edit(slices.Clone(current.shallow))
		slices.SortFunc(commits, object.ID.Compare)
		for _, id := range slices.Compact(commits) {
			content = append(id.AppendHex(content), '\n')
		}
		return content, nil
	})
}

// ErrHiddenHistory reports a shallow push of a commit whose parents only hidden refs reach. To accept
// it would either show those, or cut them off from the hidden refs.
var ErrHiddenHistory = errors.New("the history before a shallow commit is hidden")

// reopenShallow sets aside the repository's shallow entries for pushed commits that no ref reaches, and
// whose parents the client has. Those parents are then kept, as they would be after a prune.
func (c *connectivity) reopenShallow(clientShallow object.IDSet) error {
	for _, id := range c.base.Shallow() {
		_, pushed, err := c.row(id)
		if err != nil {
			return err
		}
		if !pushed {
			continue
		}
		inUse, err := c.anyRefReaches(id)
		if err != nil {
			return err
		}
		if inUse || clientShallow.Has(id) {
			c.stillShallow = append(c.stillShallow, id)
		} else {
			c.reopened.Add(id)
		}
	}
	if len(c.reopened) > 0 {
		c.setGrafts(c.view.grafts.without(c.reopened))
	}
	return nil
}

func (c *connectivity) anyRefReaches(commit object.ID) (bool, error) {
	if !c.base.Has(commit) {
		return false, nil
	}
	all := c.base.repo.closures.of(c.base, refs.Scope{})
	return all.ContainsFast(c.ctx, all.graph(c.ctx, c.base), commit)
}

func (c *connectivity) setGrafts(g *grafts) {
	c.view.grafts = g
	c.graph = c.view.graphWithIndex(nil)
}

// checkStillShallow fails if a prune has removed a shallow entry that the push relies on.
// Call it while pruning is blocked.
func (c *connectivity) checkStillShallow() error {
	if len(c.stillShallow) == 0 {
		return nil
	}
	now, err := c.base.repo.readGrafts()
	if err != nil {
		return err
	}
	for _, id := range c.stillShallow {
		if !slices.Contains(now.shallow, id) {
			return ErrPruned
		}
	}
	return nil
}

// ShallowChange is what a push changes in the repository's list of shallow commits.
type ShallowChange struct {
	Roots    []object.ID // the client's shallow commits whose parents are not there
	Complete []object.ID // commits that were shallow, and have come again with their parents
}

// ShallowChange tells what changes if the given connected tips are accepted.
func (q *Quarantine) ShallowChange(tips []object.ID) (change ShallowChange) {
	c := q.connected
	if c == nil || len(c.roots)+len(c.reopened) == 0 {
		return change
	}
	var pending []object.ID
	for _, id := range tips {
		pending = append(pending, c.tips[id].commit)
	}
	reached := make([]bool, len(c.commits))
	for len(pending) > 0 {
		id := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		at, pushed := c.position[id]
		if !pushed || reached[at] {
			continue
		}
		reached[at] = true
		if c.roots.Has(id) {
			change.Roots = append(change.Roots, id)
		} else if c.reopened.Has(id) {
			change.Complete = append(change.Complete, id)
		}
		node, _ := c.graph.Node(id) // it was read when the tip was connected
		pending = append(pending, node.Parents...)
	}
	return change
}
