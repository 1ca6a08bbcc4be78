package packer

import (
	"context"
	"runtime"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/odb"
)

// rebuilder works on all cores, a bounded distance ahead of the writer. It begins while the plan is still being made.
type rebuilder struct {
	ctx     context.Context
	objects *odb.View
	window  chan struct{}
	cancel  context.CancelFunc
	workers sync.WaitGroup
	cached  *throttle.Reservation // for the results that the cache had
	current *throttle.Reservation // for the entry that is being written, if it was not rebuilt ahead
	taken   *rebuild

	mu      sync.Mutex
	pending []*rebuild
	running int // workers
}

func newRebuilder(ctx context.Context, objects *odb.View) *rebuilder {
	ctx, cancel := context.WithCancel(ctx)
	return &rebuilder{
		ctx: ctx, cancel: cancel, objects: objects, window: make(chan struct{}, rebuildsAhead),
		cached: throttle.NewReservation(ctx), current: throttle.NewReservation(ctx),
	}
}

// add takes entries in the order they will be written.
func (b *rebuilder) add(r *rebuild) {
	// A slow client must not keep, without a reservation, what the cache has dropped.
	if result, ok := encodings.Get(r.encodingKey); ok && b.cached.TryAdd(limits.Bytes(len(result.deflated))) {
		r.result = result
		return
	}
	r.ready = make(chan struct{})
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pending = append(b.pending, r)
	if b.running < runtime.GOMAXPROCS(0) {
		b.running++
		b.workers.Go(b.work)
	}
}

func (b *rebuilder) work() {
	for b.acquireSlot() {
		r := b.next()
		if r == nil {
			<-b.window
			return
		}
		r.memory = throttle.NewReservation(b.ctx)
		r.result, r.err = r.encodeAhead(b.ctx, b.objects)
		close(r.ready)
	}
}

// next returns nil, and counts the worker out, if nothing is pending.
func (b *rebuilder) next() *rebuild {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.pending) == 0 {
		b.running--
		return nil
	}
	r := b.pending[0]
	b.pending = b.pending[1:]
	return r
}

func (b *rebuilder) acquireSlot() bool {
	select {
	case b.window <- struct{}{}:
		return true
	case <-b.ctx.Done():
		return false
	}
}

// take returns the next rebuilt entry, or nil if the object must be streamed.
func (b *rebuilder) take(r *rebuild) (*encoded, error) {
	b.releaseTaken()
	if err := throttle.Yield(b.ctx); err != nil {
		return nil, err
	}
	if r.ready != nil {
		select {
		case <-r.ready:
			<-b.window
		case <-b.ctx.Done():
			return nil, b.ctx.Err()
		}
	}
	b.taken = r
	result := r.result
	r.result = nil
	if result != nil || r.err != nil {
		return result, r.err
	}
	return r.encodeNow(b.ctx, b.objects, b.current)
}

func (b *rebuilder) releaseTaken() {
	b.current.Release()
	if b.taken != nil && b.taken.memory != nil {
		b.taken.memory.Release()
	}
}

func (b *rebuilder) stop() {
	b.cancel()
	b.workers.Wait()
	b.releaseTaken()
	b.cached.Release()
}
