package throttle

import "packd/internal/base/limits"

// What a client sends before its request is understood, such as HTTP headers or an SSH handshake, is
// parsed by libraries that reserve nothing. So only a few connections at once may have sent much of it.
const (
	shortGreeting = 8 << 10
	// greetingShare is the part of limits.memory for each long greeting, which may take 1 MiB once parsed.
	greetingShare    = 32 * limits.MiB
	minLongGreetings = 8
)

func (c *conn) Read(buf []byte) (int, error) {
	n, err := c.Conn.Read(buf)
	if c.jobs.Load() == 0 && !c.loggedIn.Load() {
		if total := c.greeting.Add(int64(n)); total > shortGreeting && total-int64(n) <= shortGreeting {
			if victim := c.bound.addLongGreeting(c); victim != nil {
				victim.Close()
			}
		}
	}
	return n, err
}

// addLongGreeting returns the connection to close, if there are now too many: the one that has been at it longest.
func (c *Connections) addLongGreeting(added *conn) (victim *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if added.closed || added.longGreeting != nil {
		return nil
	}
	added.longGreeting = c.longGreetings.PushBack(added)
	if c.longGreetings.Len() <= c.maxLongGreetings {
		return nil
	}
	victim = c.longGreetings.Front().Value.(*conn)
	victim.unlistGreeting()
	c.displaced++
	return victim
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
