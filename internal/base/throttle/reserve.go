package throttle

import (
	"context"
	"io"
	"sync"
	"time"

	"packd/internal/base/limits"
)

// reserveStep spares callers who add a little at a time most of the locking.
const reserveStep = 32 * limits.KiB

// Reservation is memory that a job has claimed before allocating it. It ends with Release, or with the job.
// One goroutine at a time may use it. Outside a job it always succeeds.
type Reservation struct {
	job            *Job
	resource       resource
	used, reserved limits.Bytes
}

// NewReservation returns an empty reservation for the job of ctx.
func NewReservation(ctx context.Context) *Reservation {
	r := &Reservation{job: From(ctx), resource: memory}
	if s, ok := ctx.Value(scopeKey{}).(*scope); ok {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.reservations = append(s.reservations, r)
	}
	return r
}

type scopeKey struct{}

type scope struct {
	mu           sync.Mutex
	reservations []*Reservation
}

// WithScope is for a part of a job, such as one command of a conversation. release ends the
// reservations that were made with the new context, which nothing may be using by then.
func WithScope(ctx context.Context) (_ context.Context, release func()) {
	if From(ctx) == nil {
		return ctx, func() {}
	}
	s := &scope{}
	return context.WithValue(ctx, scopeKey{}, s), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, r := range s.reservations {
			r.Release()
		}
		s.reservations = nil
	}
}

// Reserve is NewReservation and Add. The reservation is never nil.
func Reserve(ctx context.Context, size limits.Bytes) (*Reservation, error) {
	r := NewReservation(ctx)
	return r, r.Add(ctx, size)
}

// Add waits for more. It returns a *limits.Error if the job would need more than it can ever have,
// or if others do not make room in time.
func (r *Reservation) Add(ctx context.Context, size limits.Bytes) error {
	if more := r.shortfall(size); more > 0 {
		if err := r.job.reserve(ctx, r.resource, int64(more)); err != nil {
			return err
		}
		r.reserved += more
	}
	r.used += size
	return nil
}

// Grow adds what is missing to size.
func (r *Reservation) Grow(ctx context.Context, size limits.Bytes) error {
	return r.Add(ctx, max(size-r.used, 0))
}

// Pageable caps a size at half of what the job may hold. It is for content that goes to a mapped
// file when it is large: the kernel can page that out, so its size is no reason to refuse.
func Pageable(ctx context.Context, size limits.Bytes) limits.Bytes {
	j := From(ctx)
	if j == nil {
		return size
	}
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.attach()
	return min(size, limits.Bytes(j.s.pools[memory].share(j.client)/2))
}

// TryAdd is Add for memory that only saves time. It does not wait, and takes nothing while others do.
func (r *Reservation) TryAdd(size limits.Bytes) bool {
	if more := r.shortfall(size); more > 0 {
		if !r.job.tryReserve(r.resource, int64(more)) {
			return false
		}
		r.reserved += more
	}
	r.used += size
	return true
}

// TryGrow is Grow that does not wait.
func (r *Reservation) TryGrow(size limits.Bytes) bool { return r.TryAdd(max(size-r.used, 0)) }

// GrowNow is Grow for memory that is needed, by a caller who cannot wait. It fails where Grow would wait.
func (r *Reservation) GrowNow(size limits.Bytes) error {
	if more := r.shortfall(size - r.used); more > 0 {
		if err := r.job.reserveNow(r.resource, int64(more)); err != nil {
			return err
		}
		r.reserved += more
	}
	r.used = max(r.used, size)
	return nil
}

func (r *Reservation) shortfall(size limits.Bytes) limits.Bytes {
	if r.job == nil || r.used+size <= r.reserved {
		return 0
	}
	return max(r.used+size-r.reserved, reserveStep)
}

// Size is how much has been added and not given back.
func (r *Reservation) Size() limits.Bytes { return r.used }

// Shrink gives back all but size.
func (r *Reservation) Shrink(size limits.Bytes) {
	r.used = min(r.used, size)
	if excess := r.reserved - r.used; excess > 0 {
		r.reserved = r.used
		r.job.s.mu.Lock()
		defer r.job.s.mu.Unlock()
		r.job.release(r.resource, int64(excess))
	}
}

// Release gives back all. The reservation can be used again.
func (r *Reservation) Release() { r.Shrink(0) }

func (j *Job) reserve(ctx context.Context, r resource, amount int64) error {
	waited, err := j.awaitBytes(ctx, r, amount)
	if err != nil || !waited {
		return err
	}
	if err = j.resume(ctx); err != nil {
		j.s.mu.Lock()
		defer j.s.mu.Unlock()
		j.release(r, amount)
	}
	return err
}

func (j *Job) awaitBytes(ctx context.Context, r resource, amount int64) (waited bool, err error) {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.ended {
		return false, context.Canceled
	}
	j.attach()
	p := j.s.pools[r]
	if share := p.share(j.client); j.held[r]+amount > share {
		return false, limits.Exceeded("memory", "the "+p.noun()+" that this request needs", limits.Bytes(share))
	}
	c := &claim{job: j, amount: amount, urgent: !j.client.anonymous(), counted: true, byAge: true}
	if !p.fits(p, c) {
		p.offerLead(j, time.Now())
	}
	j.blocked++
	err = j.acquire(ctx, r, c)
	j.blocked--
	return c.outcome != nil, err
}

func (j *Job) reserveNow(r resource, amount int64) error {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.ended {
		return context.Canceled
	}
	j.attach()
	p := j.s.pools[r]
	if !p.fits(p, &claim{job: j, amount: amount}) {
		return p.errFull()
	}
	p.add(j, amount)
	return nil
}

func (j *Job) tryReserve(r resource, amount int64) bool {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.ended {
		return false
	}
	j.attach()
	p := j.s.pools[r]
	waiting, held := p.waiting.counted, p.anonymous
	if !j.client.anonymous() {
		waiting, held = waiting-p.waiting.countedAnonymous, p.used-p.anonymous
	}
	// Half of the share stays free for what jobs cannot do without.
	if waiting > 0 || held+amount > p.share(j.client)/2 || !p.fits(p, &claim{job: j, amount: amount}) {
		return false
	}
	p.add(j, amount)
	return true
}

// ReadAll is io.ReadAll that adds to the reservation as the data comes.
func (r *Reservation) ReadAll(ctx context.Context, source io.Reader) (data []byte, err error) {
	for err == nil {
		if len(data) == cap(data) {
			size := max(2*len(data), 1024)
			if err := r.Add(ctx, limits.Bytes(size-len(data))); err != nil {
				return nil, err
			}
			data = append(make([]byte, 0, size), data...)
		}
		var n int
		n, err = source.Read(data[len(data):cap(data)])
		data = data[:len(data)+n]
	}
	if err == io.EOF { //nolint:errorlint // as io.Reader specifies
		err = nil
	}
	return data, err
}
