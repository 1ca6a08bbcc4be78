package nostr

import (
	"sync"

	"packd/internal/base/limits"
)

// outbox holds the live events that one connection has yet to be sent. Adding to it never waits,
// so no reader can hold up a writer or another reader.
type outbox struct {
	max  limits.Bytes
	drop func()        // ends the connection
	wake chan struct{} // has room for one

	mu    sync.Mutex
	queue []delivery
	bytes limits.Bytes // in queue and in subscriptions' pending lists
}

type delivery struct {
	sub  *subscription
	item *liveItem
}

func (o *outbox) add(sub *subscription, item *liveItem) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case sub.closed:
		return
	case o.bytes > o.max:
		o.drop()
		return
	case sub.live:
		o.enqueue(sub, item)
	default:
		sub.pending = append(sub.pending, item)
	}
	o.bytes += item.size()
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
			o.bytes -= item.size()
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
		o.bytes -= item.size()
	}
	sub.closed = true
	sub.pending = nil
}

// next takes the oldest delivery whose subscription is still open.
func (o *outbox) next() (delivery, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queue) > 0 {
		d := o.queue[0]
		o.queue[0] = delivery{}
		o.queue = o.queue[1:]
		o.bytes -= d.item.size()
		if !d.sub.closed {
			return d, true
		}
	}
	return delivery{}, false
}

func (i *liveItem) size() limits.Bytes { return limits.Bytes(len(i.json)) }
