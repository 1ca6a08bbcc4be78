package throttle

import (
	"container/list"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/limits"
)

// A connection over the limit lives just long enough to be told so, and only so many do.
const (
	maxRefusing = 256
	refusalTime = 5 * time.Second
)

// A new connection has stallTime to log in before it may be closed for another, unless over
// maxAnonymousKept have not logged in.
const maxAnonymousKept = 256

// Connections bounds the open connections of all listeners together. Nothing tells who a new one is
// for, so those that have not logged in may fill the bound. Beyond half of it, they give way to newcomers.
type Connections struct {
	limit, maxLongGreetings int

	mu                        sync.Mutex
	open, refusing, anonymous int
	displaced                 int
	byNetwork                 map[netip.Prefix]*list.List // the anonymous ones, the oldest first
	longGreetings             list.List                   // of *conn
	shortages                 map[netip.Prefix]shortage
}

// NewConnections returns a bound with nothing open.
func NewConnections(l limits.Limits) *Connections {
	return &Connections{
		limit: l.Connections, maxLongGreetings: max(int(l.Memory/greetingShare), minLongGreetings),
		byNetwork: map[netip.Prefix]*list.List{}, shortages: map[netip.Prefix]shortage{},
	}
}

// Open is the number of admitted connections.
func (c *Connections) Open() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.open
}

// Displaced is how many anonymous connections have been closed to make room.
func (c *Connections) Displaced() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.displaced
}

// Listen counts a listener's connections. Whoever accepts one must ask Refusal about it.
func (c *Connections) Listen(inner net.Listener) net.Listener { return &listener{inner, c} }

// Refusal returns a *limits.Error for a connection that is over the limit. Tell the client, and close it.
func Refusal(c net.Conn) error {
	if counted, ok := c.(*conn); ok {
		return counted.refusal
	}
	return nil
}

// LoggedIn keeps a connection from being closed to make room for another.
func LoggedIn(c net.Conn) {
	if counted, ok := c.(*conn); ok && !counted.loggedIn.Swap(true) {
		counted.bound.mu.Lock()
		defer counted.bound.mu.Unlock()
		counted.unlist()
		counted.unlistGreeting()
	}
}

type connKey struct{}

// WithConn says that the jobs which derive from ctx come over a connection.
func WithConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

// RemoteAddr reads the IP address out of a "host:port". It is the zero Addr if there is none.
func RemoteAddr(hostPort string) netip.Addr {
	parsed, _ := netip.ParseAddrPort(hostPort)
	return parsed.Addr().Unmap()
}

type listener struct {
	net.Listener
	bound *Connections
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		inner, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		c := l.bound.newConn(inner, RemoteAddr(inner.RemoteAddr().String()))
		if victim := l.bound.makeRoom(); victim != nil {
			victim.Close()
		}
		if !l.bound.add(c) {
			inner.Close()
			continue
		}
		if c.refusal != nil {
			time.AfterFunc(refusalTime, func() { c.Close() })
		}
		return c, nil
	}
}

// makeRoom returns the connection to close, if the bound is full and one must give way:
// the oldest from the address that has the most.
func (c *Connections) makeRoom() (victim *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open < c.limit || c.anonymous <= max(c.limit/2, 1) {
		return nil
	}
	most := 0
	for _, conns := range c.byNetwork {
		oldest := conns.Front().Value.(*conn)
		if conns.Len() > most || conns.Len() == most && oldest.opened.Before(victim.opened) {
			most, victim = conns.Len(), oldest
		}
	}
	if c.anonymous <= maxAnonymousKept && time.Since(victim.opened) < stallTime {
		return nil
	}
	victim.displace()
	return victim
}

// add reports false if the connection cannot even be told that it is refused.
func (c *Connections) add(added *conn) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.open < c.limit:
		c.open++
		c.anonymous++
		if c.byNetwork[added.network] == nil {
			c.byNetwork[added.network] = list.New()
		}
		added.element = c.byNetwork[added.network].PushBack(added)
	case c.refusing < maxRefusing:
		c.refusing++
		added.refusal = limits.Busy("connections", "the number of open connections", c.limit)
	default:
		return false
	}
	return true
}

type conn struct {
	net.Conn
	bound   *Connections
	opened  time.Time
	network netip.Prefix
	refusal error
	done    chan struct{} // closed with the connection

	loggedIn atomic.Bool
	jobs     atomic.Int32
	greeting atomic.Int64 // bytes read since the last job

	// The bound's lock guards these.
	element           *list.Element // in byNetwork, while it is anonymous
	longGreeting      *list.Element
	longGreetingBegan time.Time
	closed            bool
}

func (c *Connections) newConn(inner net.Conn, remote netip.Addr) *conn {
	return &conn{Conn: inner, bound: c, opened: time.Now(), network: addressKey(remote), done: make(chan struct{})}
}

// displace counts, once, a connection that is about to be closed for others.
func (c *conn) displace() {
	if c.element != nil {
		c.bound.displaced++
	}
	c.unlist()
	c.unlistGreeting()
}

func (c *conn) unlist() {
	if c.element == nil {
		return
	}
	conns := c.bound.byNetwork[c.network]
	conns.Remove(c.element)
	if conns.Len() == 0 {
		delete(c.bound.byNetwork, c.network)
	}
	c.element = nil
	c.bound.anonymous--
}

func (c *conn) Close() error {
	c.bound.mu.Lock()
	c.unlist()
	c.unlistGreeting()
	switch {
	case c.closed:
	case c.refusal != nil:
		c.bound.refusing--
	default:
		c.bound.open--
	}
	if !c.closed {
		close(c.done)
	}
	c.closed = true
	c.bound.mu.Unlock()
	return c.Conn.Close()
}

// CloseWrite lets servers end their answer without resetting a client that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
