package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"packd/internal/base/version"
	"packd/internal/config"
)

// unwindTime is how long work that was cut off gets to clear up.
const unwindTime = 10 * time.Second

// Transport answers the connections of one listener. It must ask throttle.Refusal about each.
type Transport interface {
	// Serve accepts until the listener is closed. Requests' contexts derive from ctx: when it ends,
	// the transport closes its connections. Serve returns when no request is left running.
	Serve(ctx context.Context, l net.Listener) error
	// Drain closes idle connections, and waits until the running requests are done or ctx ends.
	Drain(ctx context.Context)
}

type listener struct {
	name      string
	addr      *config.Addr
	transport Transport
	net.Listener
}

// Listen serves a transport on one of the addresses of s.Settings, unless that is empty.
func (s *Server) Listen(name string, addr *config.Addr, transport Transport) {
	if *addr != "" {
		s.listeners = append(s.listeners, &listener{name: name, addr: addr, transport: transport})
	}
}

// Run opens the ports and serves until ctx ends. Running requests then get the drain time to finish.
func (s *Server) Run(ctx context.Context) error {
	// HTTP comes last, so that everything is ready once its port is open.
	if err := s.listenHTTP(ctx); err != nil {
		return err
	}
	if err := s.openPorts(ctx); err != nil {
		return err
	}
	work, cutOff := context.WithCancel(context.WithoutCancel(ctx))
	defer cutOff()
	serving, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	var running sync.WaitGroup
	for _, l := range s.listeners {
		s.Log.Info("listening", "protocol", l.name, "addr", *l.addr, "version", version.Number, "data", s.Dir)
		running.Go(func() { fail(fmt.Errorf("the %s listener stopped: %w", l.name, l.transport.Serve(work, l.Listener))) })
	}
	for _, job := range s.background {
		running.Go(func() { job(work) })
	}
	<-serving.Done()
	var failure error
	if ctx.Err() == nil {
		failure = context.Cause(serving)
	}
	s.drain(work)
	cutOff()
	s.await(&running)
	return failure
}

func (s *Server) openPorts(ctx context.Context) error {
	admin, err := s.makeFirstAdmin(ctx)
	if err != nil {
		return err
	}
	for _, l := range s.listeners {
		inner, err := net.Listen("tcp", string(*l.addr))
		if err != nil {
			s.closePorts()
			return errors.Join(fmt.Errorf("%w; choose another address with --%s", err, l.name), admin.undo(ctx))
		}
		l.Listener, *l.addr = s.connections.Listen(inner), withPort(*l.addr, inner.Addr())
	}
	admin.announce()
	return nil
}

// withPort fills in the port that the system chose for ":0".
func withPort(asked config.Addr, bound net.Addr) config.Addr {
	host, _, _ := net.SplitHostPort(string(asked))
	_, port, _ := net.SplitHostPort(bound.String())
	return config.Addr(net.JoinHostPort(host, port))
}

func (s *Server) closePorts() {
	for _, l := range s.listeners {
		if l.Listener != nil {
			l.Close()
		}
	}
}

func (s *Server) drain(ctx context.Context) {
	s.Log.Info("stopping", "drain_time", s.Settings.DrainTime)
	s.closePorts()
	ctx, cancel := context.WithTimeout(ctx, s.Settings.DrainTime)
	defer cancel()
	var draining sync.WaitGroup
	for _, l := range s.listeners {
		draining.Go(func() { l.transport.Drain(ctx) })
	}
	if draining.Wait(); ctx.Err() != nil {
		s.Log.Warn("cutting off the requests that outlasted server.drain_time")
	}
}

// await gives up on work that is stuck, and then leaves open what that work may still be using.
func (s *Server) await(running *sync.WaitGroup) {
	done := make(chan struct{})
	go func() {
		running.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(unwindTime):
		s.Log.Warn("some work did not stop; the next start clears up after it")
		s.closers = nil
	}
}
