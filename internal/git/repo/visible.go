package repo

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

// Unreachable returns those of ids that are missing, or that neither the refs in scope nor their
// lately displaced tips reach. Callers treat the two alike, so that nobody learns what is hidden.
func (s *Snapshot) Unreachable(ctx context.Context, scope refs.Scope, ids []object.ID) ([]object.ID, error) {
	var unreachable []object.ID
	sight := s.newSight(scope, nil)
	for _, id := range ids {
		if visible, err := sight.sees(ctx, id); err != nil {
			return nil, err
		} else if !visible {
			unreachable = append(unreachable, id)
		}
	}
	return unreachable, nil
}

// sight is what one request may see. It asks the cheapest witnesses first, since listing all refs
// must not be the price of an ordinary push or fetch. It is safe for concurrent use.
type sight struct {
	snapshot  *Snapshot
	likely    *witness
	all       func() *witness
	displaced func() *witness
}

// witness is a closure whose tips are brought into the index on first need.
type witness struct {
	*reach.Closure
	covered atomic.Bool
}

func newWitness(tips []object.ID) *witness { return &witness{Closure: reach.NewClosure(tips)} }

func (w *witness) graph(ctx context.Context, s *Snapshot) *reach.Graph {
	if w.covered.Swap(true) {
		return s.graph()
	}
	return s.graphCovering(ctx, w.Tips())
}

// newSight takes known for tips that the scope can see.
func (s *Snapshot) newSight(scope refs.Scope, known []object.ID) *sight {
	known = slices.DeleteFunc(slices.Clone(known), object.ID.IsZero)
	if head, ok := s.visibleHead(scope); ok {
		known = append(known, head)
	}
	return &sight{
		snapshot: s,
		likely:   newWitness(known),
		all:      sync.OnceValue(func() *witness { return s.repo.closures.of(s, scope) }),
		displaced: sync.OnceValue(func() *witness {
			return newWitness(slices.DeleteFunc(s.repo.displaced.tips(scope), func(id object.ID) bool { return !s.Has(id) }))
		}),
	}
}

func (s *Snapshot) visibleHead(scope refs.Scope) (object.ID, bool) {
	name := scope.Qualify(refs.Head)
	head, ok := s.Refs.Get(name)
	return head.ID, ok && scope.Visible(name)
}

func (v *sight) sees(ctx context.Context, id object.ID) (bool, error) {
	if !v.snapshot.Has(id) {
		return false, nil
	}
	return v.reaches(ctx, id)
}

func (v *sight) reaches(ctx context.Context, id object.ID) (bool, error) {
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
	if v.all().IsTip(id) || v.displaced().IsTip(id) {
		return true, nil
	}
	for _, w := range []*witness{v.likely, v.all(), v.displaced()} {
		if found, err := w.ContainsFast(ctx, w.graph(ctx, s), id); found || err != nil {
			return found, err
		}
	}
	for _, w := range []*witness{v.all(), v.displaced(), v.likely} {
		if found, err := w.Contains(ctx, w.graph(ctx, s), id); found || err != nil {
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
	byScope map[string]*witness
}

func (c *closureCache) of(s *Snapshot, scope refs.Scope) *witness {
	if s.objects.Quarantined() {
		return newWitness(s.Tips(scope))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refs != s.Refs || c.grafts != s.grafts || len(c.byScope) > maxCachedScopes {
		c.refs, c.grafts, c.byScope = s.Refs, s.grafts, map[string]*witness{}
	}
	key := scope.Key()
	if c.byScope[key] == nil {
		c.byScope[key] = newWitness(s.Tips(scope))
	}
	return c.byScope[key]
}

// A client that saw a ref just before it moved may still ask for, or build on, what it saw.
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
