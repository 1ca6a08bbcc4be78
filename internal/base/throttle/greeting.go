package throttle

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"time"

	"packd/internal/base/limits"
)

// What a client sends before its request is understood, such as HTTP headers or an SSH handshake, is
// parsed by libraries that reserve nothing. So only a few connections at once may have sent much of it.
const (
	shortGreeting = 8 << 10
	// greetingShare is the part of limits.memory for each long greeting, which may take 1 MiB once parsed.
	greetingShare    = 32 * limits.MiB
	minLongGreetings = 8
	// greetingTime is how long a long greeting is safe from a flood of others, and how long another waits for its place.
	greetingTime  = 500 * time.Millisecond
	greetingRetry = 20 * time.Millisecond
	// Parsing takes no turn. So for this long after a network's greeting found no memory, its long ones are spaced out.
	greetingShortage = 10 * time.Second
	// greetingSpacing is for all such networks together.
	greetingSpacing = 100 * time.Millisecond
)

// shortage is the state of a network whose long greetings are spaced out.
type shortage struct{ until, nextGreeting time.Time }

func (c *conn) Read(buf []byte) (int, error) {
	n, err := c.Conn.Read(buf)
	if c.isGreeting() {
		if total := c.greeting.Add(int64(n)); total > shortGreeting && total-int64(n) <= shortGreeting {
			c.awaitLongGreeting()
		}
	}
	return n, err
}

func (c *conn) isGreeting() bool { return c.jobs.Load() == 0 && !c.loggedIn.Load() }

func (c *Connections) noteShortage(network netip.Prefix) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(c.shortages, func(_ netip.Prefix, s shortage) bool { return now.After(s.until) })
	if s, known := c.shortages[network]; known || len(c.shortages) < c.limit {
		s.until = now.Add(greetingShortage)
		c.shortages[network] = s
	}
}

// scheduleGreeting returns how long a network's long greeting must wait. It is not ok if too many wait already.
func (c *Connections) scheduleGreeting(network netip.Prefix) (wait time.Duration, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, s := time.Now(), c.shortages[network]
	if now.After(s.until) {
		return 0, true
	}
	wait = max(s.nextGreeting.Sub(now), 0)
	if wait > greetingShortage {
		return greetingShortage, false // so that its client does not try again at once
	}
	s.nextGreeting = now.Add(wait + greetingSpacing*time.Duration(len(c.shortages)))
	c.shortages[network] = s
	return wait, true
}

// awaitLongGreeting waits for a place. An honest greeting ends in a moment, so a burst of them closes none.
// Close ends the wait, so that limits.connections bounds those that wait.
func (c *conn) awaitLongGreeting() {
	wait, ok := c.bound.scheduleGreeting(c.network)
	select {
	case <-time.After(wait):
	case <-c.done:
		return
	}
	if !ok {
		c.bound.mu.Lock()
		c.displace()
		c.bound.mu.Unlock()
		c.Close()
		return
	}
	for arrived := time.Now(); ; time.Sleep(greetingRetry) {
		victim, done := c.bound.addLongGreeting(c, arrived)
		if victim != nil {
			victim.Close()
		}
		if done {
			return
		}
	}
}

// addLongGreeting returns the connection to close, if there are now too many: the one that has been at it longest.
func (c *Connections) addLongGreeting(added *conn, arrived time.Time) (victim *conn, done bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// In HTTP/2 a job may have begun meanwhile, on another goroutine.
	if added.closed || added.longGreeting != nil || added.greeting.Load() <= shortGreeting || !added.isGreeting() {
		return nil, true
	}
	if c.longGreetings.Len() >= c.maxLongGreetings {
		victim = c.longGreetings.Front().Value.(*conn)
		if time.Since(victim.longGreetingBegan) < greetingTime {
			if time.Since(arrived) < greetingTime {
				return nil, false
			}
			victim = cmp.Or(c.oldestGreetingFrom(added.network), victim) // a flood displaces its own
		}
		victim.displace()
	}
	added.longGreeting = c.longGreetings.PushBack(added)
	added.longGreetingBegan = time.Now()
	return victim, true
}

func (c *Connections) oldestGreetingFrom(network netip.Prefix) *conn {
	for e := c.longGreetings.Front(); e != nil; e = e.Next() {
		if greeter := e.Value.(*conn); greeter.network == network {
			return greeter
		}
	}
	return nil
}

func (c *conn) unlistGreeting() {
	if c.longGreeting != nil {
		c.bound.longGreetings.Remove(c.longGreeting)
		c.longGreeting = nil
	}
}

// beginJob ends the greeting. The job reserves for what it keeps of that.
func (c *conn) beginJob() {
	c.jobs.Add(1)
	if c.greeting.Swap(0) > shortGreeting {
		c.bound.mu.Lock()
		defer c.bound.mu.Unlock()
		c.unlistGreeting()
	}
}

// ReserveGreeting reserves, before Admit, for a request's long headers.
func ReserveGreeting(ctx context.Context, size limits.Bytes) error {
	_, err := Reserve(ctx, size)
	if j := From(ctx); limits.IsBusy(err) && j.conn != nil {
		j.conn.bound.noteShortage(j.conn.network)
	}
	return err
}
