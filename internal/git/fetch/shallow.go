package fetch

import (
	"context"
	"math"
	"slices"

	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// infiniteDepth is the depth that asks for all history.
const infiniteDepth = math.MaxInt32

// shallowInfo is how a fetch changes the client's shallow boundary.
type shallowInfo struct {
	client    []object.ID // the client's shallow commits that this repository has
	shallow   []object.ID // commits that become shallow
	unshallow []object.ID // those of client whose parents are now sent
}

// writeTo adds the lines without line feeds, as Git does, since clients may accept no other form.
func (e *shallowInfo) writeTo(out *reply) {
	for _, id := range e.shallow {
		out.Packet(id.AppendHex(append(out.begin(), "shallow "...)))
	}
	for _, id := range e.unshallow {
		out.Packet(id.AppendHex(append(out.begin(), "unshallow "...)))
	}
}

// planShallow computes the new boundary. With reportServerShallow, the client is told of the repository's
// shallow commits even if it did not ask to deepen; under v0 it has them from the advertisement.
func (v *view) planShallow(ctx context.Context, r *request, reportServerShallow bool) (*shallowInfo, error) {
	client, err := v.clientShallow(ctx, r.shallow.ids)
	if err != nil {
		return nil, err
	}
	info := &shallowInfo{client: client}
	complete := len(v.Shallow()) == 0
	switch {
	case r.deepen.depth > 0 && r.deepen.byRevisions():
		return nil, refuse("upload-pack: deepen and deepen-since (or deepen-not) cannot be used together")
	case !r.deepen.requested() && (complete || !reportServerShallow):
		return info, nil
	case r.deepen.depth == infiniteDepth && complete:
		info.unshallow = client
		return info, nil
	}
	tips, err := v.commitsOf(r.wants.ids)
	if err != nil {
		return nil, err
	}
	walk := shallowWalk{view: v, tips: tips, server: object.NewIDSet(v.Shallow()), client: object.NewIDSet(client), unshallow: object.IDSet{}}
	if err := walk.run(ctx, &r.deepen); err != nil {
		return nil, err
	}
	info.shallow = slices.DeleteFunc(walk.boundary, walk.client.Has)
	for _, id := range client {
		if walk.unshallow.Has(id) {
			info.unshallow = append(info.unshallow, id)
		}
	}
	return info, nil
}

// clientShallow drops the commits that are unknown here, which no want can reach.
func (v *view) clientShallow(ctx context.Context, named []object.ID) ([]object.ID, error) {
	known, err := v.known(ctx, distinct(named))
	if err != nil {
		return nil, err
	}
	for _, id := range known {
		if kind, _, err := v.Stat(id); err != nil {
			return nil, err
		} else if kind != object.TypeCommit {
			return nil, refuse("invalid shallow object %s", id)
		}
	}
	return known, nil
}

// shallowWalk sorts the commits that a client will have into those with parents and those without.
type shallowWalk struct {
	view           *view
	tips           []object.ID
	server, client object.IDSet // the shallow commits of each side

	boundary  []object.ID  // sent without parents
	unshallow object.IDSet // the client's shallow commits that are sent with theirs
}

func (w *shallowWalk) run(ctx context.Context, c *deepen) error {
	switch {
	case c.byRevisions():
		return w.cutByRevisions(ctx, c)
	case c.depth == 0:
		return w.cutAt(ctx, math.MaxInt64, true)
	case !c.relative:
		return w.cutAt(ctx, c.depth, false)
	}
	present, err := w.clientDepth(ctx)
	switch {
	case err != nil:
		return err
	case present > 0:
		return w.cutAt(ctx, present+c.depth, false)
	case len(w.server) > 0:
		return w.cutAt(ctx, math.MaxInt64, true)
	}
	return nil // no want reaches a shallow commit of the client, so there is nothing to deepen
}

// breadthFirst visits commits in order of their least distance from a tip, which is 1 for a tip.
// It reads a commit, and goes on to its parents, only if descend says so.
func (w *shallowWalk) breadthFirst(ctx context.Context, descend func(id object.ID, depth int64) bool) error {
	seen := object.NewIDSet(w.tips)
	level := slices.Clone(w.tips)
	next := []object.ID(nil)
	for depth := int64(1); len(level) > 0; depth++ {
		if err := throttle.Yield(ctx); err != nil {
			return err
		}
		for _, id := range level {
			if !descend(id, depth) {
				continue
			}
			node, err := w.view.Node(id)
			if err != nil {
				return err
			}
			for _, parent := range node.Parents {
				if seen.Add(parent) {
					next = append(next, parent)
				}
			}
		}
		level, next = next, level[:0]
	}
	return nil
}

// cutAt ends history at a depth, at the server's shallow commits and, if asked, at the client's.
func (w *shallowWalk) cutAt(ctx context.Context, limit int64, keepClientShallow bool) error {
	return w.breadthFirst(ctx, func(id object.ID, depth int64) bool {
		if depth >= limit || w.server.Has(id) || keepClientShallow && w.client.Has(id) {
			w.boundary = append(w.boundary, id)
			return false
		}
		w.keepParents(id)
		return true
	})
}

func (w *shallowWalk) keepParents(id object.ID) {
	if w.client.Has(id) {
		w.unshallow.Add(id)
	}
}

// clientDepth is the distance to the nearest of the client's shallow commits, or zero if none is reached.
func (w *shallowWalk) clientDepth(ctx context.Context) (nearest int64, err error) {
	err = w.breadthFirst(ctx, func(id object.ID, depth int64) bool {
		if nearest == 0 && w.client.Has(id) {
			nearest = depth
		}
		return nearest == 0 && len(w.client) > 0
	})
	return nearest, err
}

// cutByRevisions keeps the commits that are new enough and that the excluded refs do not reach.
// One that loses any parent loses them all, since a shallow commit has none.
func (w *shallowWalk) cutByRevisions(ctx context.Context, c *deepen) error {
	chosen, err := w.selectCommits(ctx, c)
	if err != nil {
		return err
	}
	if len(chosen) == 0 {
		return refuse("no commits selected for shallow requests")
	}
	isChosen := object.NewIDSet(chosen)
	for _, id := range chosen {
		node, err := w.view.Node(id)
		if err != nil {
			return err
		}
		if w.server.Has(id) || slices.ContainsFunc(node.Parents, func(parent object.ID) bool { return !isChosen.Has(parent) }) {
			w.boundary = append(w.boundary, id)
		} else {
			w.keepParents(id)
		}
	}
	return nil
}

func (w *shallowWalk) selectCommits(ctx context.Context, c *deepen) (chosen []object.ID, err error) {
	var allowed object.IDSet
	if len(c.not) > 0 {
		if chosen, err = w.view.Commits(ctx, w.tips, c.not); err != nil || !c.dated {
			return chosen, err
		}
		allowed = object.NewIDSet(chosen)
		chosen = nil
	}
	err = w.breadthFirst(ctx, func(id object.ID, _ int64) bool {
		if allowed != nil && !allowed.Has(id) {
			return false
		}
		// A commit that cannot be read is chosen, and the walk then reports it.
		if node, err := w.view.Node(id); err == nil && node.Time < c.since {
			return false
		}
		chosen = append(chosen, id)
		return true
	})
	return chosen, err
}
