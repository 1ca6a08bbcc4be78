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
	// closeDelay is how long a connection that is being closed may take to deliver its last output.
	closeDelay = 2 * time.Second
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
			c.closeSoon()
		} else if sessions == 0 {
			_ = c.raw.SetDeadline(time.Now().Add(c.host.Limits.IdleTime))
		}
		select {
		case <-stopping:
			stopping = nil
		case <-finished:
			sessions--
		case newChannel, open := <-channels:
			if !open {
				channels = nil
			} else if next := c.accept(newChannel, sessions, stopping == nil); next != nil {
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

func (c *connection) accept(newChannel ssh.NewChannel, sessions int, stopping bool) *session {
	switch {
	case newChannel.ChannelType() != "session":
		_ = newChannel.Reject(ssh.Prohibited, "this server forwards nothing")
	case stopping:
		_ = newChannel.Reject(ssh.ResourceShortage, "the server is stopping")
	case sessions >= maxSessions:
		_ = newChannel.Reject(ssh.ResourceShortage, "too many commands on one connection")
	default:
		if channel, requests, err := newChannel.Accept(); err == nil {
			return &session{connection: c, channel: channel, requests: requests}
		}
	}
	return nil
}

// closeSoon closes the connection, which is the only way to free a goroutine that waits on a channel.
func (c *connection) closeSoon() { time.AfterFunc(closeDelay, func() { c.raw.Close() }) }
