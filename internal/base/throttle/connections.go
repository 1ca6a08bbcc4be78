package throttle

import (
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

// Connections bounds the open connections of all listeners together.
type Connections struct {
	limit    int
	open     atomic.Int64
	refusing atomic.Int64
}

// NewConnections returns a bound with nothing open.
func NewConnections(l limits.Limits) *Connections { return &Connections{limit: l.Connections} }

// Open is the number of admitted connections.
func (c *Connections) Open() int { return int(c.open.Load()) }

// Listen counts a listener's connections. Whoever accepts one must ask Refusal about it.
func (c *Connections) Listen(inner net.Listener) net.Listener { return &listener{inner, c} }

// Refusal returns a *limits.Error for a connection that is over the limit. Tell the client, and close it.
func Refusal(c net.Conn) error {
	if counted, ok := c.(*conn); ok {
		return counted.refusal
	}
	return nil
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
		if c := count(inner, &l.bound.open, l.bound.limit); c != nil {
			return c, nil
		}
		if c := count(inner, &l.bound.refusing, maxRefusing); c != nil {
			c.refusal = limits.Exceeded("connections", "the number of open connections", l.bound.limit)
			time.AfterFunc(refusalTime, func() { c.Close() })
			return c, nil
		}
		inner.Close()
	}
}

func count(inner net.Conn, counter *atomic.Int64, limit int) *conn {
	if counter.Add(1) > int64(limit) {
		counter.Add(-1)
		return nil
	}
	return &conn{Conn: inner, counter: counter}
}

type conn struct {
	net.Conn
	counter *atomic.Int64
	closed  sync.Once
	refusal error
}

func (c *conn) Close() error {
	c.closed.Do(func() { c.counter.Add(-1) })
	return c.Conn.Close()
}

// CloseWrite lets servers end their answer without resetting a client that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
