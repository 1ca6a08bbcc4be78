package nostr

import (
	"sync"

	"packd/internal/base/limits"
)

// A subscription is one open REQ.
type subscription struct {
	name   subscriptionName
	plans  []plan
	values int          // in its filters
	memory limits.Bytes // reserved for them
	outbox *outbox

	// The rest is guarded by outbox.mu.
	live    bool        // its stored events have been sent
	pending []*liveItem // live events that came before that
	closed  bool
}

// A liveItem is an event on its way to subscribers, who all share it.
type liveItem struct {
	id   ID
	json []byte
}

// feed finds the subscriptions that an event matches, at a cost proportional to the matches rather
// than the number of subscriptions.
type feed struct {
	mu        sync.RWMutex
	byPrimary map[term]map[*plan]*subscription
}

func (f *feed) add(sub *subscription) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i := range sub.plans {
		for _, t := range sub.plans[i].primary {
			if f.byPrimary[t] == nil {
				f.byPrimary[t] = map[*plan]*subscription{}
			}
			f.byPrimary[t][&sub.plans[i]] = sub
		}
	}
}

func (f *feed) remove(sub *subscription) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i := range sub.plans {
		for _, t := range sub.plans[i].primary {
			delete(f.byPrimary[t], &sub.plans[i])
			if len(f.byPrimary[t]) == 0 {
				delete(f.byPrimary, t)
			}
		}
	}
}

func (f *feed) matching(e *Event) map[*subscription]bool {
	terms := e.terms()
	matches := map[*subscription]bool{}
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, t := range terms {
		for p, sub := range f.byPrimary[t] {
			if p.matchesRest(e, terms) {
				matches[sub] = true
			}
		}
	}
	return matches
}
