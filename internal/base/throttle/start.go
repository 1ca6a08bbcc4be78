package throttle

import (
	"context"
	"time"

	"packd/internal/base/limits"
)

// A fetch or a push reserves its buffers first, and what its work takes later. If all that arrive at
// once took their buffers, none would have room to work. So only a part of the memory may be
// starting, and the others wait while they hold nothing.

// A job counts as starting until it has waited startTransfers for its client, or has run for startTime.
// It goes on counting while it waits for other jobs.
const (
	startTransfers = 250 * time.Millisecond
	startTime      = 3 * time.Second
)

// ExpectBuffers says that the job will reserve this much as it starts, and more to work. Call it before Admit.
func (j *Job) ExpectBuffers(size limits.Bytes) {
	if j != nil {
		j.buffers = size
	}
}

// awaitStart lets a job that already holds memory go ahead. Those that are starting may need that
// memory, so it and they would wait for one another.
func (j *Job) awaitStart(ctx context.Context) error {
	if j.buffers == 0 {
		return nil
	}
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.held[memory] > 0 {
		return nil
	}
	j.attach()
	return j.acquire(ctx, starts, &claim{amount: int64(j.overhead + j.buffers), urgent: !j.client.anonymous(), counted: true, byAge: true})
}

// fitsStart gives users a quarter of the memory, and the anonymous another. The last third of each is
// for clients that have nothing starting. A client whose jobs already wait for memory starts no more.
func (s *Scheduler) fitsStart(p *pool, c *claim) bool {
	owner := c.job.client
	if s.pools[memory].waiting.has(owner) {
		return false
	}
	used, limit := p.used-p.anonymous, p.size/4
	if owner.anonymous() {
		used = p.anonymous
	}
	if owner.held[starts] > 0 {
		limit -= limit / 3
	}
	return used+c.amount <= limit
}

// endStarts makes room for the next jobs in place of those that have got going, or that wait for their clients.
func (s *Scheduler) endStarts(now time.Time) {
	for j := range s.pools[starts].holders {
		started := j.timeInTransfers(now) > startTransfers || now.Sub(j.startBegan) > startTime
		if started && j.blocked+j.queued == 0 {
			j.drop(starts)
		}
	}
}
