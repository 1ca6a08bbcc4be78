package throttle

import (
	"cmp"
	"context"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
)

const (
	// timeSlice is how long an anonymous job works before it lets those that wait have a turn.
	timeSlice = 5 * time.Millisecond
	// jobMemory is for what any request has: its connection, its headers and its goroutines.
	jobMemory = 64 * limits.KiB
)

// Job is one request's use of a Scheduler. A nil Job is bound by nothing, and all its methods work.
type Job struct {
	s        *Scheduler
	ctx      context.Context
	began    time.Time
	network  netip.Prefix
	conn     *conn // may be nil
	overhead limits.Bytes
	buffers  limits.Bytes // see ExpectBuffers
	paced    atomic.Bool  // it has been admitted, and is anonymous

	resuming sync.Mutex // one goroutine waits for the slot and the turn

	// The scheduler's lock guards these.
	client          *client // nil until it is needed
	held            [resources]int64
	admitted, ended bool
	expensive       int  // how many calls of Enter have not left
	blocked         int  // goroutines in Idle, or waiting for bytes; a keepalive must not take a turn for them
	queued          int  // goroutines that wait for any resource
	urgent          bool // as the first of them said
	turnBegan       time.Time
	startBegan      time.Time
	transferState

	interrupts interrupts
}

type jobKey struct{}

// Begin starts the job of a request that comes from an address. End it.
func (s *Scheduler) Begin(ctx context.Context, remote netip.Addr) (context.Context, *Job) {
	j := &Job{s: s, began: time.Now(), network: addressKey(remote), overhead: jobMemory}
	if c, ok := ctx.Value(connKey{}).(*conn); ok {
		j.conn = c
		c.beginJob()
	}
	j.ctx = context.WithValue(ctx, jobKey{}, j)
	return j.ctx, j
}

// Beside starts another job for the client of ctx's job, for work that the first is waiting for.
// It reserves memory like any other, but needs neither a slot nor a turn. End it.
func Beside(ctx context.Context) (context.Context, *Job) {
	first := From(ctx)
	if first == nil {
		return ctx, nil
	}
	first.s.mu.Lock()
	defer first.s.mu.Unlock()
	first.attach()
	j := &Job{s: first.s, began: first.began, network: first.network, client: first.s.join(first.client.key), admitted: true}
	j.ctx = context.WithValue(ctx, jobKey{}, j)
	return j.ctx, j
}

// From returns the job that ctx belongs to, or nil.
func From(ctx context.Context) *Job {
	j, _ := ctx.Value(jobKey{}).(*Job)
	return j
}

// End gives back all that the job holds.
func (j *Job) End() {
	if j == nil {
		return
	}
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.client != nil && !j.ended {
		for r := range resources {
			j.drop(r)
		}
		j.s.leave(j.client)
	}
	if j.conn != nil && !j.ended {
		j.conn.jobs.Add(-1)
	}
	j.ended = true
	j.paced.Store(false)
}

// AddOverhead makes Admit reserve more, for what the transport buffers.
func (j *Job) AddOverhead(size limits.Bytes) { j.overhead += size }

// Admit says whose job it is, once their access has been checked, and waits for an anonymous job's
// first turn. Until then nothing waits, so that a client which is about to log in is not held up.
// Only the first call counts. It must come before the job's other goroutines start.
func Admit(ctx context.Context, user ident.User) error {
	j := From(ctx)
	if j == nil || !j.identify(user) {
		return nil
	}
	if j.conn != nil && user != ident.Anonymous {
		LoggedIn(j.conn)
	}
	refusal := j.awaitStart(ctx)
	if refusal == nil {
		refusal = j.reserve(ctx, memory, int64(j.overhead))
	}
	// A refusal waits for its turn too, or clients that ask again at once would take every processor.
	if refusal != nil && j.s.Stats().Turns.Waiting >= j.s.pools[turns].maxWaiting {
		return refusal
	}
	j.paced.Store(user == ident.Anonymous)
	return cmp.Or(refusal, j.resume(ctx))
}

func (j *Job) identify(user ident.User) (first bool) {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.admitted || j.ended {
		return false
	}
	j.admitted = true
	if user == ident.Anonymous {
		return true
	}
	j.s.lastUser = time.Now()
	held := j.held
	if j.client != nil {
		for r := range resources {
			j.s.pools[r].add(j, -held[r])
		}
		j.s.leave(j.client)
	}
	j.client = j.s.join(clientKey{user: user})
	for r := range resources {
		j.s.pools[r].add(j, held[r])
	}
	return true
}

// Work is a kind of expensive work.
type Work int

// The kinds of work. A logged-in Transfer has slots and places in the queue that nothing else can take.
const (
	Page     Work = iota // or an archive
	Transfer             // a fetch or a push
)

// Enter waits for a slot for expensive work, or returns a *limits.Error if too many wait. Until leave,
// which may be called more than once, the job holds a slot whenever it is not waiting for its client.
func Enter(ctx context.Context, work Work) (leave func(), err error) {
	j := From(ctx)
	if j == nil {
		return func() {}, nil
	}
	j.s.mu.Lock()
	j.attach()
	j.expensive++
	first := j.expensive == 1
	if first {
		j.urgent = work == Transfer && !j.client.anonymous()
	}
	j.s.mu.Unlock()
	leave = sync.OnceFunc(j.leaveSlot)
	if err := j.acquireWork(ctx, first); err != nil {
		leave()
		return nil, err
	}
	return leave, nil
}

func (j *Job) leaveSlot() {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.expensive--
	if j.expensive == 0 {
		j.drop(slots)
	}
}

// Yield lets other anonymous jobs work, if this is one and has had its time. It returns ctx.Err, and
// stands in for that in long loops. Do not call it under a lock that other requests take.
func Yield(ctx context.Context) error {
	j := From(ctx)
	if err := ctx.Err(); err != nil || j == nil || !j.paced.Load() {
		return err
	}
	return j.resume(ctx)
}

// IsPaced reports whether the job of ctx is anonymous, and so works in turns.
func IsPaced(ctx context.Context) bool {
	j := From(ctx)
	return j != nil && j.paced.Load()
}

// Idle gives up the job's slot and turn while wait runs, which waits for something other than the job's own client.
func Idle(ctx context.Context, wait func()) error {
	j := From(ctx)
	if j == nil {
		wait()
		return nil
	}
	j.s.mu.Lock()
	j.pause()
	j.blocked++
	j.s.mu.Unlock()
	wait()
	j.s.mu.Lock()
	j.blocked--
	j.s.mu.Unlock()
	return j.resume(ctx)
}

// Unpace gives up an anonymous job's turn for good. It is for work that from here on mostly waits for the disk.
func Unpace(ctx context.Context) {
	j := From(ctx)
	if j == nil || !j.paced.Swap(false) {
		return
	}
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.drop(turns)
}

// attach counts a job that nobody has claimed yet as anonymous.
func (j *Job) attach() {
	switch {
	case j.client != nil:
	case j.ended:
		j.client = &client{}
	default:
		j.client = j.s.join(clientKey{network: j.network})
	}
}

func (j *Job) drop(r resource) { j.release(r, j.held[r]) }

func (j *Job) release(r resource, amount int64) {
	if amount = min(amount, j.held[r]); amount > 0 {
		j.s.pools[r].add(j, -amount)
		j.s.pools[r].dispatch()
	}
}

func (j *Job) pause() {
	j.drop(slots)
	j.drop(turns)
}

// resume waits for what the job needs to work. If its time slice is over, others go first.
func (j *Job) resume(ctx context.Context) error { return j.acquireWork(ctx, false) }

func (j *Job) acquireWork(ctx context.Context, counted bool) error {
	j.resuming.Lock()
	defer j.resuming.Unlock()
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.expensive > 0 && j.held[slots] == 0 {
		err := j.acquire(ctx, slots, &claim{amount: 1, urgent: j.urgent, counted: counted})
		if j.expensive == 0 { // another goroutine has left meanwhile
			j.drop(slots)
		}
		if err != nil {
			return err
		}
	}
	if !j.paced.Load() {
		return nil
	}
	if j.held[turns] > 0 && time.Since(j.turnBegan) > timeSlice {
		j.drop(turns)
	}
	if j.held[turns] > 0 {
		return nil
	}
	return j.acquire(ctx, turns, &claim{amount: 1})
}

// acquire is called with the lock held, and gives it up while it waits. A job that waits for one
// resource holds none of those that follow it, those in bytes aside.
func (j *Job) acquire(ctx context.Context, r resource, c *claim) error {
	if j.ended {
		return context.Canceled
	}
	j.attach()
	c.job = j
	p := j.s.pools[r]
	if p.fits(p, c) {
		p.add(j, c.amount)
		return nil
	}
	for later := max(r+1, slots); later < resources; later++ {
		j.drop(later)
	}
	p.enqueue(c)
	j.s.startTicking()
	j.queued++
	err := j.await(ctx, p, c)
	j.queued--
	if err == nil && j.ended { // this goroutine has outlived the request
		j.drop(r)
		return context.Canceled
	}
	return err
}

func (j *Job) await(ctx context.Context, p *pool, c *claim) error {
	j.s.mu.Unlock()
	select {
	case err := <-c.outcome:
		j.s.mu.Lock()
		return err
	case <-ctx.Done():
		j.s.mu.Lock()
	}
	if !p.waiting.remove(c) {
		return <-c.outcome
	}
	p.dispatch() // the claim may have been in the way
	return context.Cause(ctx)
}
