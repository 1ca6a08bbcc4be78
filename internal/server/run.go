package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"packd/internal/base/version"
)

// stopTimeout is how long work that was cancelled gets to clear up.
const stopTimeout = 10 * time.Second

// Run opens the ports and serves until ctx ends. Running requests then get the drain time to finish.
func (s *Server) Run(ctx context.Context) error {
	listeners, err := s.openPorts(ctx)
	if err != nil {
		return err
	}
	work, cancelWork := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelWork()
	serving, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	var running sync.WaitGroup
	for _, l := range listeners {
		addr := net.JoinHostPort(s.addresses.split(l.name, l.addr))
		s.Data.Log.Info("listening", "protocol", l.name, "addr", addr, "version", version.Number, "data", s.Data.Path)
		running.Go(func() { fail(fmt.Errorf("the %s listener stopped: %w", l.name, l.transport.Serve(work, l.Listener))) })
	}
	for _, job := range s.jobs {
		running.Go(func() { job(work) })
	}
	<-serving.Done()
	var failure error
	if ctx.Err() == nil {
		failure = context.Cause(serving)
	}
	s.drain(work, listeners)
	cancelWork()
	s.await(&running)
	return failure
}

func (s *Server) openPorts(ctx context.Context) ([]listener, error) {
	endpoints, err := s.endpoints(ctx)
	if err != nil {
		return nil, err
	}
	admin, err := s.makeFirstAdmin(ctx)
	if err != nil {
		return nil, fmt.Errorf("make the first admin: %w", err)
	}
	s.warnOfMistakes(ctx, true)
	listeners, err := s.listen(endpoints)
	if err != nil {
		return nil, errors.Join(err, admin.undo(ctx))
	}
	admin.announce()
	return listeners, nil
}

func (s *Server) drain(ctx context.Context, listeners []listener) {
	drainTime := s.addresses.settings.DrainTime
	s.Data.Log.Info("stopping", "drain_time", drainTime)
	closeAll(listeners)
	ctx, cancel := context.WithTimeout(ctx, drainTime)
	defer cancel()
	var draining sync.WaitGroup
	for _, l := range listeners {
		draining.Go(func() { l.transport.Drain(ctx) })
	}
	draining.Wait()
	if ctx.Err() != nil {
		s.Data.Log.Warn("cutting off the requests that outlasted server.drain_time")
	}
}

// await gives up on work that is stuck.
func (s *Server) await(running *sync.WaitGroup) {
	done := make(chan struct{})
	go func() {
		running.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stopTimeout):
		s.Data.Log.Warn("some work did not stop; the next start clears up after it")
		s.stuck.Store(true)
	}
}
