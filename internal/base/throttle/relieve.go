package throttle

import (
	"cmp"
	"slices"
	"time"

	"packd/internal/base/limits"
)

const (
	// A job that has waited this long for its client may be cut off, if others need what it holds.
	stallTime = 3 * time.Second
	// ownStallTime replaces that if only the same user needs it: they gain little by losing one request for another.
	ownStallTime = maxWait / 2
	// maxWait bounds the wait for memory, disk space or a start, from when the claim last moved up in its queue.
	maxWait = 30 * time.Second
)

// relieve helps the claims that wait for bytes: it cuts off jobs that hold them idle, and refuses
// the claims that have waited too long or that wait for one another.
func (p *pool) relieve(now time.Time) {
	if p.waiting.count == 0 {
		return
	}
	for _, c := range p.waiting.all() {
		p.offerLead(c.job, now)
		if p.fits(p, c) { // it is behind a larger claim, which may need what this job holds
			p.grant(c)
		}
	}
	p.expire(now)
	p.breakDeadlock()
	// What the anonymous lack is mostly their own half, so only their own jobs are cut off for them.
	p.cutOff(now, true)
	p.cutOff(now, false)
}

// expire refuses the claims that have waited too long.
func (p *pool) expire(now time.Time) {
	for _, c := range p.waiting.all() {
		if now.Sub(c.since) > maxWait {
			p.refuse(c, p.errFull())
		}
	}
}

// breakDeadlock refuses claims, those of the youngest jobs first, until one could be granted
// once all jobs that do not wait have ended.
func (p *pool) breakDeadlock() {
	claims := p.waiting.all()
	var total, anonymous int64
	waits := map[*Job]bool{}
	count := func(c *claim, sign int64) {
		waits[c.job] = sign > 0
		total += sign * c.job.held[p.resource]
		if c.job.client.anonymous() {
			anonymous += sign * c.job.held[p.resource]
		}
	}
	for _, c := range claims {
		count(c, 1)
	}
	hopeful := func(c *claim) bool {
		need := c.amount
		if leader := *p.leaderOf(c.job.client); leader != c.job && waits[leader] {
			need += p.headroom()
		}
		return total+need <= largeShare(p.size) && (!c.job.client.anonymous() || anonymous+need <= largeShare(p.size/2))
	}
	if slices.ContainsFunc(claims, hopeful) {
		return
	}
	slices.SortStableFunc(claims, func(a, b *claim) int {
		return cmp.Or(compareBools(b.job.client.anonymous(), a.job.client.anonymous()), b.job.began.Compare(a.job.began))
	})
	for i, c := range claims {
		if c.job.held[p.resource] == 0 {
			continue
		}
		p.refuse(c, p.errFull())
		count(c, -1)
		if slices.ContainsFunc(claims[i+1:], hopeful) {
			return
		}
	}
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// cutOff ends idle jobs until they hold as much as the anonymous claims, or the others, wait for.
// A client that holds little, such as a quiet subscriber, is not cut off for an equal that wants much,
// unless such clients together keep a quarter of the pool idle.
func (p *pool) cutOff(now time.Time, forAnonymous bool) {
	var wanted, wantedForLittle int64
	least := p.size // that a waiting client holds
	var waiters []*client
	for c := range p.waiting.heads() {
		if c.job.client.anonymous() != forAnonymous {
			continue
		}
		waiters = append(waiters, c.job.client)
		wanted += c.amount
		total := c.job.client.held[p.resource] + c.amount
		least = min(least, total)
		if p.isLittle(total) {
			wantedForLittle += c.amount
		}
	}
	var freed, spared int64
	spares := func(j *Job) bool {
		return j.client.anonymous() == forAnonymous && p.isLittle(j.client.held[p.resource])
	}
	var idle []*Job
	for j := range p.holders {
		switch {
		case freed >= wanted:
			return
		case forAnonymous && !j.client.anonymous():
		case now.Sub(j.cutOffAt) < stallTime:
			freed += j.held[p.resource]
		case !forAnonymous && slices.Equal(waiters, []*client{j.client}) && now.Sub(j.transferBegan) <= ownStallTime:
		case j.isStalled(now), j.isSlow(now) && (j.client.held[p.resource] > 2*least || j.client.anonymous() && !forAnonymous):
			idle = append(idle, j)
			if spares(j) {
				spared += j.held[p.resource]
			}
		}
	}
	slices.SortFunc(idle, func(a, b *Job) int {
		return cmp.Or(
			compareBools(b.client.anonymous(), a.client.anonymous()),
			compareBools(spares(a), spares(b)),
			compareBools(b.isStalled(now), a.isStalled(now)),
			cmp.Compare(b.client.held[p.resource], a.client.held[p.resource]),
			cmp.Compare(b.held[p.resource], a.held[p.resource]),
		)
	})
	for _, j := range idle {
		if freed >= wanted || spares(j) && freed >= wantedForLittle && spared <= p.size/4 {
			return
		}
		if spares(j) {
			spared -= j.held[p.resource]
		}
		freed += j.held[p.resource]
		j.cutOff = limits.Busy("memory", "while this request waited for its client, the "+p.noun()+" that all requests need", limits.Bytes(p.size))
		j.cutOffAt = now
		j.interrupted = true
		go j.interrupt()
	}
}

// isStalled reports whether the job has been in one read or write for long.
func (j *Job) isStalled(now time.Time) bool {
	return j.transfers > 0 && now.Sub(j.transferBegan) > stallTime
}

// isSlow reports whether the job is in a read or write, and has spent long in those altogether.
func (j *Job) isSlow(now time.Time) bool {
	return j.transfers > 0 && j.timeInTransfers(now) > stallTime
}
