// Package throttle enforces the limits that requests share: connections, expensive work, failed
// logins and idle time.
package throttle

import (
	"context"
	"sync"
	"sync/atomic"

	"packd/internal/base/limits"
)

// Queue lets a number of expensive requests run, and a further number wait their turn in order.
type Queue struct {
	running    chan struct{}
	waiting    atomic.Int64
	maxWaiting int
}

// NewQueue returns an empty queue.
func NewQueue(l limits.Limits) *Queue {
	return &Queue{running: make(chan struct{}, l.Expensive), maxWaiting: l.ExpensiveWait}
}

// Enter waits for a turn, or returns a *limits.Error at once if the queue is full.
// Leave may be called more than once.
func (q *Queue) Enter(ctx context.Context) (leave func(), err error) {
	select {
	case q.running <- struct{}{}:
	default:
		if err := q.wait(ctx); err != nil {
			return nil, err
		}
	}
	return sync.OnceFunc(func() { <-q.running }), nil
}

func (q *Queue) wait(ctx context.Context) error {
	defer q.waiting.Add(-1)
	if q.waiting.Add(1) > int64(q.maxWaiting) {
		return limits.Exceeded("expensive_queue", "the number of waiting requests", q.maxWaiting)
	}
	select {
	case q.running <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Running is the number of requests that have their turn.
func (q *Queue) Running() int { return len(q.running) }

// Waiting is the number of requests that wait for it.
func (q *Queue) Waiting() int { return int(q.waiting.Load()) }
