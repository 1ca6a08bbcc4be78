package throttle

import (
	"container/list"
	"iter"
	"slices"
	"time"
)

// waitlist is a queue for each client, and the order in which those are served.
type waitlist struct {
	order  list.List // of *queue
	queues map[queueKey]*list.Element

	count, counted, countedAnonymous int
}

// queueKey keeps a user's fetches and pushes from waiting behind their own pages.
type queueKey struct {
	client *client
	urgent bool
}

type queue struct {
	queueKey
	claims  []*claim
	counted int
}

func (c *claim) key() queueKey { return queueKey{c.job.client, c.urgent} }

func (w *waitlist) push(c *claim) {
	element := w.queues[c.key()]
	if element == nil {
		if w.queues == nil {
			w.queues = map[queueKey]*list.Element{}
		}
		element = w.order.PushBack(&queue{queueKey: c.key()})
		w.queues[c.key()] = element
	}
	q := element.Value.(*queue)
	at := len(q.claims)
	for c.byAge && at > 0 && q.claims[at-1].job.began.After(c.job.began) {
		at--
	}
	q.claims = slices.Insert(q.claims, at, c)
	w.tally(q, c, 1)
}

// has reports whether a client's claims for bytes are waiting.
func (w *waitlist) has(owner *client) bool {
	return w.queues[queueKey{owner, !owner.anonymous()}] != nil
}

// remove reports whether the claim was still waiting.
func (w *waitlist) remove(c *claim) bool {
	element := w.queues[c.key()]
	if element == nil {
		return false
	}
	q := element.Value.(*queue)
	at := slices.Index(q.claims, c)
	if at < 0 {
		return false
	}
	q.claims = slices.Delete(q.claims, at, at+1)
	w.tally(q, c, -1)
	if len(q.claims) == 0 {
		w.order.Remove(element)
		delete(w.queues, c.key())
	}
	return true
}

// serve removes a claim, and sends its client to the back.
func (w *waitlist) serve(c *claim) {
	element := w.queues[c.key()]
	w.order.MoveToBack(element)
	if c.byAge { // those behind it have moved up, so their wait is not in vain
		claims, now := element.Value.(*queue).claims, time.Now()
		for _, behind := range claims[slices.Index(claims, c)+1:] {
			behind.since = now
		}
	}
	w.remove(c)
}

func (w *waitlist) tally(q *queue, c *claim, change int) {
	w.count += change
	if !c.counted {
		return
	}
	q.counted += change
	w.counted += change
	if q.client.anonymous() {
		w.countedAnonymous += change
	}
}

// heads yields the first claim of each queue, in the order of their turns.
func (w *waitlist) heads() iter.Seq[*claim] {
	return func(yield func(*claim) bool) {
		for e := w.order.Front(); e != nil; e = e.Next() {
			if !yield(e.Value.(*queue).claims[0]) {
				return
			}
		}
	}
}

func (w *waitlist) all() (claims []*claim) {
	for e := w.order.Front(); e != nil; e = e.Next() {
		claims = append(claims, e.Value.(*queue).claims...)
	}
	return claims
}

// leastDeserving returns the last counted claim of the longest queue, among those that are not urgent
// if there are any. The newcomer loses a tie.
func (w *waitlist) leastDeserving(newcomer *claim, onlyAnonymous bool) *claim {
	worst := w.queues[newcomer.key()].Value.(*queue)
	for e := w.order.Front(); e != nil; e = e.Next() {
		q := e.Value.(*queue)
		if q.counted == 0 || onlyAnonymous && !q.client.anonymous() {
			continue
		}
		if q.urgent == worst.urgent && q.counted > worst.counted || worst.urgent && !q.urgent {
			worst = q
		}
	}
	for _, c := range slices.Backward(worst.claims) {
		if c.counted {
			return c
		}
	}
	return newcomer
}
