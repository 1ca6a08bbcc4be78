package throttle

import (
	"time"

	"packd/internal/base/limits"
)

type resource int

const (
	memory       resource = iota // in bytes
	disk                         // in bytes, of spooled answers
	starts                       // in bytes, of the buffers of jobs that have yet to reserve for their work
	slots                        // for expensive work
	longSearches                 // see Search
	turns                        // on a processor; only anonymous jobs need one
	resources
)

// pool is one resource, with those who hold it and those who wait. The scheduler's lock guards it.
type pool struct {
	resource   resource
	size       int64
	maxWaiting int
	fits       func(*pool, *claim) bool

	used, anonymous, urgent     int64 // the last two are parts of used
	holders                     map[*Job]struct{}
	waiting                     waitlist
	userLeader, anonymousLeader *Job // see headroom
}

// claim is a job's wish for an amount of a resource.
type claim struct {
	job    *Job
	amount int64
	urgent bool // for a logged-in fetch or push
	// counted claims are bounded in number. The others continue work that was admitted before.
	counted bool
	// byAge puts it before the claims of the client's younger jobs, so that work which has begun can end.
	byAge   bool
	since   time.Time
	outcome chan error
}

func newPool(r resource, size int64, maxWaiting int, fits func(*pool, *claim) bool) *pool {
	return &pool{resource: r, size: size, maxWaiting: maxWaiting, fits: fits, holders: map[*Job]struct{}{}}
}

// add changes what a job holds.
func (p *pool) add(j *Job, amount int64) {
	p.used += amount
	j.held[p.resource] += amount
	j.client.held[p.resource] += amount
	if j.client.anonymous() {
		p.anonymous += amount
	}
	if p.resource == slots && j.urgent {
		p.urgent += amount
	}
	if j.held[p.resource] == 0 {
		delete(p.holders, j)
	} else {
		p.holders[j] = struct{}{}
	}
	if p.resource == turns && amount > 0 {
		j.turnBegan = time.Now()
	}
	if p.resource == turns && amount < 0 {
		j.s.restAfter(j.turnBegan)
	}
	if p.resource == starts && amount > 0 {
		j.startBegan = time.Now()
	}
}

// dispatch grants what fits, to each client in turn.
func (p *pool) dispatch() {
	for p.waiting.count > 0 {
		c := p.next()
		if c == nil {
			return
		}
		p.grant(c)
	}
}

func (p *pool) grant(c *claim) {
	p.waiting.serve(c)
	p.add(c.job, c.amount)
	c.outcome <- nil
}

func (p *pool) next() *claim {
	for c := range p.waiting.heads() {
		if p.fits(p, c) {
			return c
		}
		if p.resource == turns { // the same holds for all
			break
		}
	}
	return nil
}

// enqueue adds a claim. If too many wait, it refuses the last of the client that has the most.
func (p *pool) enqueue(c *claim) {
	c.since = time.Now()
	c.outcome = make(chan error, 1)
	p.waiting.push(c)
	switch {
	case !c.counted:
	case p.waiting.countedAnonymous > max(p.maxWaiting/2, 1):
		p.refuse(p.waiting.leastDeserving(c, true), p.errFull())
	case p.waiting.counted > p.maxWaiting:
		p.refuse(p.waiting.leastDeserving(c, false), p.errFull())
	}
}

func (p *pool) refuse(c *claim, err error) {
	p.waiting.remove(c)
	c.outcome <- err
}

func (p *pool) errFull() error {
	if p.resource == slots {
		return limits.Busy("expensive_queue", "the number of waiting requests", p.maxWaiting)
	}
	return limits.Busy("memory", "the "+p.noun()+" that all requests need", limits.Bytes(p.size))
}

func (p *pool) noun() string {
	if p.resource == disk {
		return "temporary disk space"
	}
	return "memory"
}

// share is the most bytes that one job of a client can ever hold.
func (p *pool) share(c *client) int64 {
	if c.anonymous() {
		return largeShare(p.size / 2)
	}
	return largeShare(p.size)
}
