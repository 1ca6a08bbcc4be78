package reach

import (
	"context"
	"math"

	"packd/internal/base/datequeue"
	"packd/internal/git/object"
)

type queuedCommit struct {
	id   object.ID
	node Node
}

// skewAllowance is how many commits a walk by date goes on for after it seems to be done.
const skewAllowance = 8

// datedWalk finds what wants reach and haves do not, without an index and without reading all of
// history. Skewed dates can make it send a commit that the client has, never the reverse.
type datedWalk struct {
	graph   *Graph
	queue   datequeue.Queue[queuedCommit]
	met     map[object.ID]Node
	waiting object.IDSet // wanted commits in the queue
	had     object.IDSet
	hadCut  object.IDSet
}

func (g *Graph) splitByDate(ctx context.Context, wants, haves []object.ID, wantCut, hadCut object.IDSet) (sent, had *commitSet, err error) {
	w := &datedWalk{graph: g, met: map[object.ID]Node{}, waiting: object.IDSet{}, had: object.IDSet{}, hadCut: hadCut}
	w.markHad(haves)
	if err := w.want(wants); err != nil {
		return nil, nil, err
	}
	var wanted []object.ID
	oldestWanted := int64(math.MaxInt64)
	for patience := skewAllowance; w.queue.Len() > 0 && patience > 0; {
		commit := w.queue.Pop()
		delete(w.waiting, commit.id)
		if w.had.Has(commit.id) {
			w.markHad(w.hadParents(commit.id))
			if len(w.waiting) == 0 && commit.node.Time < oldestWanted {
				patience--
			}
		} else {
			wanted = append(wanted, commit.id)
			oldestWanted = min(oldestWanted, commit.node.Time)
			if !wantCut.Has(commit.id) {
				err = w.want(commit.node.Parents)
			}
		}
		if err == nil {
			err = ctx.Err()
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

func (w *datedWalk) enqueue(id object.ID) error {
	node, err := w.graph.Node(id)
	if err == nil {
		w.met[id] = node
		w.queue.Push(queuedCommit{id, node}, node.Time)
	}
	return err
}

func (w *datedWalk) want(ids []object.ID) error {
	for _, id := range ids {
		if _, ok := w.met[id]; !ok {
			if err := w.enqueue(id); err != nil {
				return err
			}
			w.waiting.Add(id)
		}
	}
	return nil
}

func (w *datedWalk) hadParents(id object.ID) []object.ID {
	if w.hadCut.Has(id) {
		return nil
	}
	return w.met[id].Parents
}

// markHad also marks what the walk has already passed below these commits.
func (w *datedWalk) markHad(ids []object.ID) {
	for stack := append([]object.ID(nil), ids...); len(stack) > 0; {
		id := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if w.had.Has(id) {
			continue
		}
		if _, ok := w.met[id]; ok {
			stack = append(stack, w.hadParents(id)...)
		} else if w.enqueue(id) != nil {
			continue // what the client has and we lack leaves nothing out
		}
		w.had.Add(id)
		delete(w.waiting, id)
	}
}
