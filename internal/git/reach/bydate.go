package reach

import (
	"context"
	"math"

	"packd/internal/base/datequeue"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

type queuedCommit struct {
	id   object.ID
	node Node
}

// slop is how many more commits a walk by date visits once it seems done, in case of clock skew.
const slop = 8

// dateWalk finds what wants reach and haves do not, without an index and without reading all of
// history. Skewed dates can make it send a commit that the client has, never the reverse.
type dateWalk struct {
	graph         *Graph
	queue         datequeue.Queue[queuedCommit]
	seen          map[object.ID]Node
	queuedWants   object.IDSet
	had           object.IDSet
	clientShallow object.IDSet
}

func (g *Graph) splitByDate(ctx context.Context, wants, haves []object.ID, shallow, clientShallow object.IDSet) (sent, had *commitSet, err error) {
	w := &dateWalk{graph: g, seen: map[object.ID]Node{}, queuedWants: object.IDSet{}, had: object.IDSet{}, clientShallow: clientShallow}
	w.markHad(haves)
	if err := w.want(wants); err != nil {
		return nil, nil, err
	}
	var wanted []object.ID
	oldestWanted := int64(math.MaxInt64)
	for extra := slop; w.queue.Len() > 0 && extra > 0; {
		commit := w.queue.Pop()
		delete(w.queuedWants, commit.id)
		if w.had.Has(commit.id) {
			w.markHad(w.hadParents(commit.id))
			if len(w.queuedWants) == 0 && commit.node.Time < oldestWanted {
				extra--
			}
		} else {
			wanted = append(wanted, commit.id)
			oldestWanted = min(oldestWanted, commit.node.Time)
			if !shallow.Has(commit.id) {
				err = w.want(commit.node.Parents)
			}
		}
		if err == nil {
			err = throttle.Yield(ctx)
		}
		if err != nil {
			return nil, nil, err
		}
	}
	sent, had = newCommitSet(g.Index), newCommitSet(g.Index)
	for _, id := range wanted {
		if !w.had.Has(id) {
			sent.order = append(sent.order, id)
		}
	}
	sent.others = object.NewIDSet(sent.order)
	had.others = w.had
	return sent, had, nil
}

func (w *dateWalk) enqueue(id object.ID) error {
	node, err := w.graph.Node(id)
	if err == nil {
		w.seen[id] = node
		w.queue.Push(queuedCommit{id, node}, node.Time)
	}
	return err
}

func (w *dateWalk) want(ids []object.ID) error {
	for _, id := range ids {
		if _, ok := w.seen[id]; !ok {
			if err := w.enqueue(id); err != nil {
				return err
			}
			w.queuedWants.Add(id)
		}
	}
	return nil
}

func (w *dateWalk) hadParents(id object.ID) []object.ID {
	if w.clientShallow.Has(id) {
		return nil
	}
	return w.seen[id].Parents
}

// markHad marks commits as the client's, and also their ancestors that the walk has already seen.
func (w *dateWalk) markHad(ids []object.ID) {
	for stack := append([]object.ID(nil), ids...); len(stack) > 0; {
		id := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if w.had.Has(id) {
			continue
		}
		if _, ok := w.seen[id]; ok {
			stack = append(stack, w.hadParents(id)...)
		} else if w.enqueue(id) != nil {
			continue // a have that we cannot read excludes nothing
		}
		w.had.Add(id)
		delete(w.queuedWants, id)
	}
}
