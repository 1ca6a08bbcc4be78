package throttle

import (
	"context"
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
	// greetingTime is how long a long greeting is safe from being closed, and how long another waits for its place.
	greetingTime  = 500 * time.Millisecond
	greetingRetry = 20 * time.Millisecond
	// Once there was no memory for a greeting, long ones are spaced out for a while, since parsing them takes no turn.
	greetingShortage = 10 * time.Second
	greetingSpacing  = 100 * time.Millisecond
)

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

func (c *Connections) noteShortage() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.shortageUntil = time.Now().Add(greetingShortage)
}

// scheduleGreeting returns how long a long greeting must wait. It is not ok if too many wait already.
func (c *Connections) scheduleGreeting() (wait time.Duration, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.After(c.shortageUntil) {
		return 0, true
	}
	wait = max(c.nextGreeting.Sub(now), 0)
	if wait > greetingShortage {
		c.displaced++
		return greetingShortage, false // so that its client does not try again at once
	}
	c.nextGreeting = now.Add(wait + greetingSpacing)
	return wait, true
}

// awaitLongGreeting waits for a place. An honest greeting ends in a moment, so a burst of them closes none.
func (c *conn) awaitLongGreeting() {
	wait, ok := c.bound.scheduleGreeting()
	time.Sleep(wait)
	if !ok {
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
		if time.Since(victim.longGreetingBegan) < greetingTime && time.Since(arrived) < greetingTime {
			return nil, false
		}
		victim.unlistGreeting()
		c.displaced++
	}
	added.longGreeting = c.longGreetings.PushBack(added)
	added.longGreetingBegan = time.Now()
	return victim, true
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
	if j := From(ctx); err != nil && j.conn != nil {
		j.conn.bound.noteShortage()
	}
	return err
}
