package fetch

import (
	"context"
	"math"
	"slices"

	"packd/internal/git/object"
)

// infiniteDepth is the depth that asks for all history.
const infiniteDepth = math.MaxInt32

// shallowEdge is how a fetch moves the end of the client's history.
type shallowEdge struct {
	client    []object.ID // the client's shallow commits that this repository has
	shallow   []object.ID // commits that become shallow
	unshallow []object.ID // those of client whose parents are now sent
}

// describe adds lines without line feeds, which is the only form that every client has met.
func (e *shallowEdge) describe(out *reply) {
	for _, id := range e.shallow {
		out.Packet(id.AppendHex(append(out.begin(), "shallow "...)))
	}
	for _, id := range e.unshallow {
		out.Packet(id.AppendHex(append(out.begin(), "unshallow "...)))
	}
}

// planShallow works out the new edge. With ownEdge, the client is told of the repository's shallow commits
// even if it asked for no cut; under v0 it has them from the advertisement.
func (v *view) planShallow(ctx context.Context, r *request, ownEdge bool) (*shallowEdge, error) {
	client, err := v.clientShallow(ctx, r.shallow)
	if err != nil {
		return nil, err
	}
	edge := &shallowEdge{client: client}
	whole := len(v.Shallow()) == 0
	switch {
	case r.cut.depth > 0 && r.cut.byRevisions():
		return nil, refuse("upload-pack: deepen and deepen-since (or deepen-not) cannot be used together")
	case !r.cut.requested() && (whole || !ownEdge):
		return edge, nil
	case r.cut.depth == infiniteDepth && whole:
		edge.unshallow = client
		return edge, nil
	}
	tips, err := v.commitsOf(r.wants)
	if err != nil {
		return nil, err
	}
	walk := shallowWalk{view: v, tips: tips, own: object.NewIDSet(v.Shallow()), client: object.NewIDSet(client), inside: object.IDSet{}}
	if err := walk.run(ctx, &r.cut); err != nil {
		return nil, err
	}
	edge.shallow = slices.DeleteFunc(walk.border, walk.client.Has)
	for _, id := range client {
		if walk.inside.Has(id) {
			edge.unshallow = append(edge.unshallow, id)
		}
	}
	return edge, nil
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
	view        *view
	tips        []object.ID
	own, client object.IDSet // the shallow commits of each side

	border []object.ID  // sent without parents
	inside object.IDSet // the client's shallow commits that are sent with theirs
}

func (w *shallowWalk) run(ctx context.Context, c *cut) error {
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
	case len(w.own) > 0:
		return w.cutAt(ctx, math.MaxInt64, true)
	}
	return nil // no want leads to the client's edge, so there is nothing to deepen
}

// levels visits commits in order of their least distance from a tip, which is 1 for a tip.
// It reads a commit, and goes on to its parents, only if descend says so.
func (w *shallowWalk) levels(ctx context.Context, descend func(id object.ID, depth int64) bool) error {
	seen := object.NewIDSet(w.tips)
	level := slices.Clone(w.tips)
	next := []object.ID(nil)
	for depth := int64(1); len(level) > 0; depth++ {
		if err := ctx.Err(); err != nil {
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

// cutAt ends history at a depth, where the repository's own ends, and if asked where the client's does.
func (w *shallowWalk) cutAt(ctx context.Context, limit int64, keepClientEdge bool) error {
	return w.levels(ctx, func(id object.ID, depth int64) bool {
		if depth >= limit || w.own.Has(id) || keepClientEdge && w.client.Has(id) {
			w.border = append(w.border, id)
			return false
		}
		w.keep(id)
		return true
	})
}

func (w *shallowWalk) keep(id object.ID) {
	if w.client.Has(id) {
		w.inside.Add(id)
	}
}

// clientDepth is the distance to the nearest of the client's shallow commits, or zero if none is reached.
func (w *shallowWalk) clientDepth(ctx context.Context) (nearest int64, err error) {
	err = w.levels(ctx, func(id object.ID, depth int64) bool {
		if nearest == 0 && w.client.Has(id) {
			nearest = depth
		}
		return nearest == 0 && len(w.client) > 0
	})
	return nearest, err
}

// cutByRevisions keeps the commits that are new enough and that the excluded refs do not reach.
// One that loses any parent loses them all, since a shallow commit has none.
func (w *shallowWalk) cutByRevisions(ctx context.Context, c *cut) error {
	chosen, err := w.choose(ctx, c)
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
		if w.own.Has(id) || slices.ContainsFunc(node.Parents, func(parent object.ID) bool { return !isChosen.Has(parent) }) {
			w.border = append(w.border, id)
		} else {
			w.keep(id)
		}
	}
	return nil
}

func (w *shallowWalk) choose(ctx context.Context, c *cut) (chosen []object.ID, err error) {
	var allowed object.IDSet
	if len(c.not) > 0 {
		if chosen, err = w.view.Commits(ctx, w.tips, c.not); err != nil || !c.dated {
			return chosen, err
		}
		allowed = object.NewIDSet(chosen)
		chosen = nil
	}
	err = w.levels(ctx, func(id object.ID, _ int64) bool {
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
