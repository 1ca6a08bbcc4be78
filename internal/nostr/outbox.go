package nostr

import (
	"context"
	"fmt"
	"sync"

	"github.com/coder/websocket"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

const (
	// usualBacklog is reserved with the connection, so that a reader who keeps up needs no more.
	usualBacklog = 8 * limits.KiB
	// deliveryMemory is what a live event takes beside its JSON, in the queue or in a message.
	deliveryMemory = 96
)

// outbox holds the live events that one connection has yet to be sent. Adding to it never waits,
// so no reader can hold up a writer or another reader. Outboxes share events, but each reserves
// for all of its own, since it may be the last to hold them.
type outbox struct {
	ctx  context.Context // the connection's
	drop context.CancelCauseFunc
	max  limits.Bytes
	wake chan struct{} // has room for one

	mu     sync.Mutex
	queue  []delivery
	bytes  limits.Bytes // in queue, in subscriptions' pending lists, and being written
	memory *throttle.Reservation
}

func newOutbox(ctx context.Context, drop context.CancelCauseFunc, backlog limits.Bytes) *outbox {
	return &outbox{ctx: ctx, drop: drop, max: backlog, wake: make(chan struct{}, 1), memory: throttle.NewReservation(ctx)}
}

type delivery struct {
	sub  *subscription
	item *liveItem
}

func (o *outbox) add(sub *subscription, item *liveItem) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if sub.closed || o.ctx.Err() != nil {
		return
	}
	if err := o.reserve(item.size()); err != nil {
		o.drop(err)
		return
	}
	if sub.live {
		o.enqueue(sub, item)
	} else {
		sub.pending = append(sub.pending, item)
	}
}

func (o *outbox) reserve(size limits.Bytes) error {
	if o.bytes > o.max {
		return dismissal{websocket.StatusTryAgainLater, fmt.Sprintf("error: this connection fell over %s behind its subscriptions", o.max)}
	}
	if err := o.memory.GrowNow(o.bytes + size - usualBacklog); err != nil {
		return err
	}
	o.bytes += size
	return nil
}

func (o *outbox) release(size limits.Bytes) {
	o.bytes -= size
	o.memory.Shrink(max(o.bytes-usualBacklog, 0))
}

func (o *outbox) enqueue(sub *subscription, item *liveItem) {
	o.queue = append(o.queue, delivery{sub, item})
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// goLive queues a subscription's pending events, except those that were already sent as stored events.
func (o *outbox) goLive(sub *subscription, sent func(ID) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, item := range sub.pending {
		if sent(item.id) {
			o.release(item.size())
		} else {
			o.enqueue(sub, item)
		}
	}
	sub.live = true
	sub.pending = nil
}

func (o *outbox) close(sub *subscription) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, item := range sub.pending {
		o.release(item.size())
	}
	sub.closed = true
	sub.pending = nil
}

// next takes the oldest delivery whose subscription is still open, unless the connection has ended.
// Call written after it.
func (o *outbox) next() (delivery, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queue) > 0 && o.ctx.Err() == nil {
		d := o.queue[0]
		o.queue[0] = delivery{}
		o.queue = o.queue[1:]
		if !d.sub.closed {
			return d, true
		}
		o.release(d.item.size())
	}
	o.queue = nil
	return delivery{}, false
}

func (o *outbox) written(size limits.Bytes) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.release(size)
}

func (i *liveItem) size() limits.Bytes { return limits.Bytes(len(i.json)) + deliveryMemory }
