package wildmatch

import (
	"context"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// Work is counted in steps, each about the comparison of one byte.
const (
	stepsPerTreePath = 10   // at the start, for each path that limits.tree_paths allows
	stepsPerPath     = 1000 // added for each path that is judged, so that ordinary patterns never run out
	stepsPerYield    = 1 << 18
)

// Budget bounds the work that a client's patterns cause in one request. Once it is spent nothing
// matches, so check Err before using a result. One goroutine at a time may use it. A nil Budget is endless.
type Budget struct {
	ctx        context.Context
	treePaths  int
	left       int64
	sinceYield int
	err        error
}

// NewBudget returns the budget of one request.
func NewBudget(ctx context.Context, bounds limits.Limits) *Budget {
	return &Budget{ctx: ctx, treePaths: bounds.TreePaths, left: min(int64(bounds.TreePaths), 1<<40) * stepsPerTreePath}
}

// AddPath adds the allowance for one more path.
func (b *Budget) AddPath() { b.left += stepsPerPath }

// Spend counts work, lets other requests have their turn, and reports whether the work may be done.
func (b *Budget) Spend(steps int) bool {
	if b == nil {
		return true
	}
	b.left -= int64(steps)
	b.sinceYield += steps
	if b.err == nil && (b.left < 0 || b.sinceYield > stepsPerYield) {
		b.err = b.check()
	}
	return b.err == nil
}

func (b *Budget) check() error {
	if b.left < 0 {
		return limits.Exceeded("tree_paths", "the work of matching patterns against paths", b.treePaths)
	}
	b.sinceYield = 0
	return throttle.Yield(b.ctx)
}

// Err says why matching has stopped, if it has.
func (b *Budget) Err() error {
	if b == nil {
		return nil
	}
	return b.err
}
