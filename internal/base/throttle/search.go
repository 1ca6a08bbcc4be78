package throttle

import (
	"cmp"
	"context"
	"errors"
	"time"
)

const (
	// Together these leave database connections for pushes and logins.
	maxShortSearches, maxLongSearches = 4, 2
	shortSearch                       = 50 * time.Millisecond
)

// Search runs an anonymous client's query of the database, which cannot call Yield. Nothing tells its
// cost beforehand. So one that is not done in a moment is stopped, and run again in its turn among the
// long ones, for at most limit. search must end with its context.
func Search(ctx context.Context, limit time.Duration, search func(context.Context) error) error {
	j := From(ctx)
	if j == nil {
		return runFor(ctx, limit, search)
	}
	err := j.searchShort(ctx, min(shortSearch, limit), search)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return j.searchLong(ctx, limit, search)
	}
	return err
}

// searchShort keeps its turn while it waits for a place, so the turns make that wait fair.
func (j *Job) searchShort(ctx context.Context, limit time.Duration, search func(context.Context) error) error {
	if err := Yield(ctx); err != nil {
		return err
	}
	select {
	case j.s.shortSearches <- struct{}{}:
		defer func() { <-j.s.shortSearches }()
		return runFor(ctx, limit, search)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (j *Job) searchLong(ctx context.Context, limit time.Duration, search func(context.Context) error) error {
	if err := j.awaitLongSearch(ctx); err != nil {
		return err
	}
	defer j.endLongSearch()
	if err := Yield(ctx); err != nil {
		return err
	}
	return runFor(ctx, limit, search)
}

func runFor(ctx context.Context, limit time.Duration, search func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if err := search(ctx); err != nil {
		return cmp.Or(ctx.Err(), err) // drivers have their own words for an interruption
	}
	return nil
}

func (j *Job) awaitLongSearch(ctx context.Context) error {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.blocked++
	err := j.acquire(ctx, longSearches, &claim{amount: 1})
	j.blocked--
	return err
}

func (j *Job) endLongSearch() {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.drop(longSearches)
}

// fitsLongSearch lets each client have one. It counts processors too, since a long search outlasts its turn.
func (s *Scheduler) fitsLongSearch(p *pool, c *claim) bool {
	return c.job.client.held[longSearches] == 0 && p.used < min(p.size, s.anonymousProcessors(time.Now()))
}
