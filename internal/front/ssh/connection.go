package ssh

import (
	"context"
	"net"
	"net/netip"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/front/stream"
)

const (
	maxSessions = 16 // at once on one connection
	// farewellTime is how long a connection that is to end may take to deliver its last words.
	farewellTime = 2 * time.Second
)

// connection is a client that has logged in. It may run several commands.
type connection struct {
	*Server
	raw    net.Conn
	client *ssh.ServerConn
	remote netip.Addr
}

// serve returns once the connection has ended and none of its commands is still running.
func (c *connection) serve(ctx, draining context.Context, channels <-chan ssh.NewChannel) {
	finished, sessions := make(chan struct{}), 0
	stopping := draining.Done()
	for channels != nil || sessions > 0 {
		if sessions == 0 && stopping == nil {
			c.endSoon()
		} else if sessions == 0 {
			_ = c.raw.SetDeadline(time.Now().Add(c.host.Limits.IdleTime))
		}
		select {
		case <-stopping:
			stopping = nil
		case <-finished:
			sessions--
		case offer, open := <-channels:
			if !open {
				channels = nil
			} else if next := c.accept(offer, sessions, stopping == nil); next != nil {
				sessions++
				if sessions == 1 {
					_ = c.raw.SetDeadline(time.Time{})
				}
				go func() {
					defer func() { finished <- struct{}{} }()
					defer stream.Recover(c.host.Observer.Log)
					next.serve(ctx, draining)
				}()
			}
		}
	}
}

func (c *connection) accept(offer ssh.NewChannel, sessions int, stopping bool) *session {
	switch {
	case offer.ChannelType() != "session":
		_ = offer.Reject(ssh.Prohibited, "this server forwards nothing")
	case stopping:
		_ = offer.Reject(ssh.ResourceShortage, "the server is stopping")
	case sessions >= maxSessions:
		_ = offer.Reject(ssh.ResourceShortage, "too many commands on one connection")
	default:
		if channel, requests, err := offer.Accept(); err == nil {
			return &session{connection: c, channel: channel, requests: requests}
		}
	}
	return nil
}

// endSoon closes the connection, which is the only way to free a goroutine that waits on a channel.
func (c *connection) endSoon() { time.AfterFunc(farewellTime, func() { c.raw.Close() }) }
