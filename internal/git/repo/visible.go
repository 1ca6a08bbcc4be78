package repo

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

// Unreachable returns those of ids that are missing, or that neither the refs in scope nor their
// recently displaced tips reach. Callers treat the two alike, so that nobody learns what is hidden.
func (s *Snapshot) Unreachable(ctx context.Context, scope refs.Scope, ids []object.ID) ([]object.ID, error) {
	var unreachable []object.ID
	visibility := s.newVisibility(scope, nil)
	for _, id := range ids {
		if err := throttle.Yield(ctx); err != nil {
			return nil, err
		}
		if visible, err := visibility.isVisible(ctx, id); err != nil {
			return nil, err
		} else if !visible {
			unreachable = append(unreachable, id)
		}
	}
	return unreachable, nil
}

// visibility tells which objects one request may see. It tries the likely tips first, so that an
// ordinary push or fetch need not list all refs. It is safe for concurrent use.
type visibility struct {
	snapshot  *Snapshot
	scope     refs.Scope
	likely    *tipClosure
	all       func() *tipClosure
	displaced func() *tipClosure
}

// tipClosure is all that some tips reach. The tips are indexed on first use.
type tipClosure struct {
	*reach.Closure
	indexed atomic.Bool
}

func newTipClosure(tips []object.ID) *tipClosure { return &tipClosure{Closure: reach.NewClosure(tips)} }

func (closure *tipClosure) graph(ctx context.Context, s *Snapshot) *reach.Graph {
	if closure.indexed.Swap(true) {
		return s.graph()
	}
	return s.indexedGraph(ctx, closure.Tips())
}

// newVisibility trusts that the known tips are visible in the scope.
func (s *Snapshot) newVisibility(scope refs.Scope, known []object.ID) *visibility {
	known = slices.DeleteFunc(slices.Clone(known), object.ID.IsZero)
	if head, ok := s.visibleHead(scope); ok {
		known = append(known, head)
	}
	return &visibility{
		snapshot: s,
		scope:    scope,
		likely:   newTipClosure(known),
		all:      sync.OnceValue(func() *tipClosure { return s.repo.closures.of(s, scope) }),
		displaced: sync.OnceValue(func() *tipClosure {
			return newTipClosure(slices.DeleteFunc(s.repo.displaced.tips(scope), func(id object.ID) bool { return !s.Has(id) }))
		}),
	}
}

func (s *Snapshot) visibleHead(scope refs.Scope) (object.ID, bool) {
	name := scope.Qualify(refs.Head)
	head, ok := s.Refs.Get(name)
	return head.ID, ok && scope.Visible(name)
}

func (v *visibility) isVisible(ctx context.Context, id object.ID) (bool, error) {
	if !v.snapshot.Has(id) {
		return false, nil
	}
	return v.reaches(ctx, id)
}

func (v *visibility) reaches(ctx context.Context, id object.ID) (bool, error) {
	s := v.snapshot
	if v.likely.IsTip(id) {
		return true, nil
	}
	// Without an index, a walk from the likely tips costs more than a look at the refs.
	if s.graph().Index.Commits() > 0 {
		if found, err := v.likely.ContainsFast(ctx, v.likely.graph(ctx, s), id); found || err != nil {
			return found, err
		}
	}
	if v.all().IsTip(id) || s.repo.displaced.holds(v.scope, id) {
		return true, nil
	}
	for _, get := range []func() *tipClosure{func() *tipClosure { return v.likely }, v.all, v.displaced} {
		closure := get() // the last costs as much as there have been pushes lately
		if found, err := closure.ContainsFast(ctx, closure.graph(ctx, s), id); found || err != nil {
			return found, err
		}
	}
	for _, closure := range []*tipClosure{v.all(), v.displaced(), v.likely} {
		if found, err := closure.Contains(ctx, closure.graph(ctx, s), id); found || err != nil {
			return found, err
		}
	}
	return false, nil
}

// Tips lists the ids of the refs in scope, HEAD among them.
func (s *Snapshot) Tips(scope refs.Scope) []object.ID {
	var tips []object.ID
	if head, ok := s.visibleHead(scope); ok {
		tips = append(tips, head)
	}
	for ref := range s.Refs.All(scope.Prefix()) {
		if scope.Visible(ref.Name) {
			tips = append(tips, ref.ID)
		}
	}
	return tips
}

const maxCachedScopes = 8

// closureCache keeps the closures of a few scopes for as long as no ref moves.
type closureCache struct {
	mu      sync.Mutex
	refs    *refs.Snapshot
	grafts  *grafts
	byScope map[string]*tipClosure
}

func (c *closureCache) of(s *Snapshot, scope refs.Scope) *tipClosure {
	if s.objects.Quarantined() {
		return newTipClosure(s.Tips(scope))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refs != s.Refs || c.grafts != s.grafts || len(c.byScope) > maxCachedScopes {
		c.refs, c.grafts, c.byScope = s.Refs, s.grafts, map[string]*tipClosure{}
	}
	key := scope.Key()
	if c.byScope[key] == nil {
		c.byScope[key] = newTipClosure(s.Tips(scope))
	}
	return c.byScope[key]
}

// A displaced tip is the old id of a ref that has just moved. A client that saw it may still fetch it or build on it.
const (
	displacedFor = 5 * time.Minute
	maxDisplaced = 1 << 16
)

type displacedTip struct {
	ref   refs.Name
	id    object.ID
	until time.Time
}

type displacedTips struct {
	mu     sync.Mutex
	recent []displacedTip // oldest first
}

// NoteDisplaced records that a ref has moved from an id other than through Commit.
func (r *Repo) NoteDisplaced(ref refs.Name, id object.ID) {
	d := r.displaced
	d.mu.Lock()
	defer d.mu.Unlock()
	d.expire()
	d.recent = append(d.recent, displacedTip{ref, id, time.Now().Add(displacedFor)})
}

func (d *displacedTips) expire() {
	for now := time.Now(); len(d.recent) > maxDisplaced || len(d.recent) > 0 && d.recent[0].until.Before(now); {
		d.recent = d.recent[1:]
	}
}

// holds looks only at the latest tips, which are the ones that requests race with.
func (d *displacedTips) holds(scope refs.Scope, id object.ID) bool {
	const latest = 256
	d.mu.Lock()
	defer d.mu.Unlock()
	d.expire()
	return slices.ContainsFunc(d.recent[max(0, len(d.recent)-latest):], func(tip displacedTip) bool {
		return tip.id == id && scope.Visible(tip.ref)
	})
}

func (d *displacedTips) tips(scope refs.Scope) (ids []object.ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.expire()
	for _, tip := range d.recent {
		if scope.Visible(tip.ref) {
			ids = append(ids, tip.id)
		}
	}
	return ids
}
