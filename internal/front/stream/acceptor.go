// Package stream holds what SSH and git:// share: each carries a whole conversation on one connection.
package stream

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"
	"time"
)

const (
	acceptPause = 100 * time.Millisecond
	lingerTime  = 2 * time.Second
)

// Handler serves one connection, which is closed when it returns or when ctx ends. Draining ends
// when the server begins to stop: the handler should finish what it is doing and start nothing more.
type Handler func(ctx, draining context.Context, conn net.Conn)

// Acceptor runs a Handler for each connection of one listener.
type Acceptor struct {
	handle   Handler
	log      *slog.Logger
	draining context.Context
	drain    context.CancelFunc
	done     chan struct{}
}

// NewAcceptor returns an Acceptor that is not listening yet.
func NewAcceptor(handle Handler, log *slog.Logger) *Acceptor {
	a := &Acceptor{handle: handle, log: log, done: make(chan struct{})}
	a.draining, a.drain = context.WithCancel(context.Background())
	return a
}

// Serve accepts until the listener is closed, and returns when no connection is left.
// The end of ctx cuts them all off.
func (a *Acceptor) Serve(ctx context.Context, listener net.Listener) error {
	defer close(a.done)
	var running sync.WaitGroup
	defer running.Wait()
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			running.Go(func() { a.run(ctx, conn) })
		case errors.Is(err, net.ErrClosed):
			return err
		default: // most likely out of descriptors, which is temporary
			a.log.Warn("could not accept a connection", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

func (a *Acceptor) run(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	defer Recover(a.log)
	a.handle(ctx, a.draining, conn)
}

// Drain closes idle connections, and waits until Serve has returned or ctx ends.
func (a *Acceptor) Drain(ctx context.Context) {
	a.drain()
	select {
	case <-a.done:
	case <-ctx.Done():
	}
}

// Recover, when deferred, keeps one connection's panic from ending the process.
func Recover(log *slog.Logger) {
	if cause := recover(); cause != nil {
		log.Error("panic", "cause", cause, "stack", string(debug.Stack()))
	}
}

// Linger lets the client read the end of the answer. Closing with input unread would reset the
// connection, which discards what has not been delivered.
func Linger(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	// A timer, since a reader that the service left behind may still move the deadline.
	defer time.AfterFunc(lingerTime, func() { conn.Close() }).Stop()
	_, _ = io.Copy(io.Discard, conn)
}
