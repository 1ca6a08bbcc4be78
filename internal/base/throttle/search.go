package throttle

import (
	"context"
	"time"
)

// maxSearches leaves database connections for pushes and logins.
const maxSearches = 6

// Search runs an anonymous client's query of the database, which may be long and cannot call Yield.
// Each client runs one at a time, and those who wait are served in turn.
func Search(ctx context.Context, search func() error) error {
	j := From(ctx)
	if j == nil {
		return search()
	}
	defer j.endSearch()
	if err := j.awaitSearch(ctx); err != nil {
		return err
	}
	if err := Yield(ctx); err != nil {
		return err
	}
	return search()
}

func (j *Job) awaitSearch(ctx context.Context) error {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.blocked++
	err := j.acquire(ctx, searches, &claim{amount: 1})
	j.blocked--
	return err
}

func (j *Job) endSearch() {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.drop(searches)
}

// fitsSearch counts processors, since a long search outlasts its turn.
func (s *Scheduler) fitsSearch(p *pool, c *claim) bool {
	return c.job.client.held[searches] == 0 && p.used < min(p.size, s.anonymousProcessors(time.Now()))
}
