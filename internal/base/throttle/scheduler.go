// Package throttle shares out what all requests need: memory, temporary disk space, slots for
// expensive work, processor time and connections. It also bounds failed logins and idle time.
//
// A request is a [Job]. It holds a slot and a turn only while it works, and gives both back when it
// waits for its client. It keeps its memory, but is cut off if it stalls while others need that.
package throttle

import (
	"net/netip"
	"runtime"
	"sync"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
)

const tickInterval = 20 * time.Millisecond

// Scheduler shares out the resources of one server.
type Scheduler struct {
	spoolDir      string
	shortSearches chan struct{} // has one item for each that is running

	mu        sync.Mutex
	pools     [resources]*pool
	clients   map[clientKey]*client
	lastUser  time.Time
	restUntil time.Time // see minRest
	restOwed  time.Duration
	ticking   bool
}

// clientKey is a user, or else the address of an anonymous caller.
type clientKey struct {
	user    ident.User
	network netip.Prefix
}

// client is the unit among which resources are shared fairly.
type client struct {
	key  clientKey
	jobs int
	held [resources]int64
}

func (c *client) anonymous() bool { return c.key.user == ident.Anonymous }

// NewScheduler returns a scheduler with nothing in use. Spooled answers go to spoolDir.
func NewScheduler(l limits.Limits, spoolDir string) *Scheduler {
	s := &Scheduler{spoolDir: spoolDir, shortSearches: make(chan struct{}, maxShortSearches), clients: map[clientKey]*client{}}
	s.pools = [resources]*pool{
		memory:       newPool(memory, int64(l.RequestMemory()), l.ExpensiveWait, fitsBytes),
		disk:         newPool(disk, int64(l.Memory), l.ExpensiveWait, fitsBytes),
		starts:       newPool(starts, int64(l.RequestMemory()), l.ExpensiveWait, s.fitsStart),
		slots:        newPool(slots, int64(l.Expensive), l.ExpensiveWait, fitsSlot),
		longSearches: newPool(longSearches, maxLongSearches, l.Connections, s.fitsLongSearch),
		turns:        newPool(turns, int64(runtime.GOMAXPROCS(0)), l.Connections, s.fitsTurn),
	}
	return s
}

// fitsBytes keeps the last eighth of a pool, and of its anonymous half, for clients that hold little.
func fitsBytes(p *pool, c *claim) bool {
	owner := c.job.client
	total, anonymous := p.size, p.size/2
	if !p.isLittle(owner.held[p.resource] + c.amount) {
		total, anonymous = largeShare(total), largeShare(anonymous)
		if *p.leaderOf(owner) != c.job {
			total, anonymous = total-p.headroom(), anonymous-p.headroom()
		}
	}
	return p.used+c.amount <= total && (!owner.anonymous() || p.anonymous+c.amount <= anonymous)
}

func (p *pool) isLittle(held int64) bool { return held <= p.size/64 }

func largeShare(size int64) int64 { return size - size/8 }

// fitsSlot keeps a quarter of the slots for pushes and logged-in fetches, and lets no client have over half of what it could.
func fitsSlot(p *pool, c *claim) bool {
	owner := c.job.client
	total, own := p.size, max(p.size/2, 1)
	if !c.urgent {
		total = max(p.size-max(p.size/4, 1), 1)
	}
	if owner.anonymous() {
		if p.anonymous >= own {
			return false
		}
		own = max(own/2, 1)
	}
	return p.used < p.size && (c.urgent || p.used-p.urgent < total) && owner.held[slots] < own
}

func (s *Scheduler) join(key clientKey) *client {
	c := s.clients[key]
	if c == nil {
		c = &client{key: key}
		s.clients[key] = c
	}
	c.jobs++
	return c
}

func (s *Scheduler) leave(c *client) {
	c.jobs--
	if c.jobs == 0 {
		delete(s.clients, c.key)
	}
}

// startTicking makes tick run for as long as anything waits.
func (s *Scheduler) startTicking() {
	if !s.ticking {
		s.ticking = true
		time.AfterFunc(tickInterval, s.tick)
	}
}

func (s *Scheduler) tick() {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for j := range s.pools[turns].holders {
		if now.Sub(j.turnBegan) > maxTurn {
			j.drop(turns)
		}
	}
	s.endStarts(now)
	s.pools[starts].expire(now)
	s.pools[memory].relieve(now)
	s.pools[disk].relieve(now)
	s.ticking = false
	for _, p := range s.pools {
		p.dispatch()
		if p.waiting.count > 0 {
			s.startTicking()
		}
	}
}

// Usage is the state of one resource.
type Usage struct {
	Size, Used, Anonymous int64 // Anonymous is part of Used
	Waiting               int
}

// Stats is a scheduler's state.
type Stats struct{ Memory, Spool, Slots, Turns Usage }

// Stats returns the present state.
func (s *Scheduler) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	usage := func(r resource) Usage {
		p := s.pools[r]
		return Usage{Size: p.size, Used: p.used, Anonymous: p.anonymous, Waiting: p.waiting.count}
	}
	stats := Stats{Memory: usage(memory), Spool: usage(disk), Slots: usage(slots), Turns: usage(turns)}
	stats.Memory.Waiting += s.pools[starts].waiting.count
	return stats
}
