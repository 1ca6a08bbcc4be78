package throttle

import "time"

const (
	// A turn that lasts this long is taken to be waiting for something else, such as a lock or the disk.
	maxTurn = 100 * time.Millisecond
	// For this long after a logged-in request, the anonymous get only half of the processors.
	userPresence = 10 * time.Second
	// Accepting an anonymous request, checking its access and sending its answer need no turn, and take
	// about as long as the turns do. So for this long after a user's read or write, turns get only a quarter.
	userActivity = 100 * time.Millisecond
	// With under four processors, a quarter is one turn and then a rest of the same length, within these bounds.
	minRest, maxRest = 2 * time.Millisecond, 20 * time.Millisecond
)

func (s *Scheduler) fitsTurn(p *pool, _ *claim) bool {
	now := time.Now()
	resting := now.Sub(s.lastUser) < userActivity && now.Before(s.restUntil)
	return p.used < s.anonymousProcessors(now) && !resting
}

// anonymousProcessors is how many anonymous jobs may work at once.
func (s *Scheduler) anonymousProcessors(now time.Time) int64 {
	processors := s.pools[turns].size
	switch absent := now.Sub(s.lastUser); {
	case absent < userActivity:
		return max(processors/4, 1)
	case absent < userPresence:
		return max(processors/2, 1)
	}
	return 2 * processors // some will be waiting for the disk
}

// restAfter is told of each turn that ends.
func (s *Scheduler) restAfter(began time.Time) {
	now := time.Now()
	if s.pools[turns].size >= 4 || now.Sub(s.lastUser) >= userActivity {
		return
	}
	s.restOwed += now.Sub(began)
	if s.restOwed < minRest {
		return
	}
	rest := min(s.restOwed, maxRest)
	s.restOwed = 0
	s.restUntil = now.Add(rest)
	time.AfterFunc(rest, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.pools[turns].dispatch()
	})
}
