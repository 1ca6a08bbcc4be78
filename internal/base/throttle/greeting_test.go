package throttle

import (
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"packd/internal/base/limits"
)

func TestOnlyLongGreetingsThatLastAreClosed(t *testing.T) {
	const clients = 100
	for lasts, want := range map[time.Duration]int{10 * time.Millisecond: 0, time.Minute: clients - minLongGreetings} {
		inWorld(t, 8, 10, func(w world) {
			bound := NewConnections(limits.Limits{Connections: clients, Memory: limits.MinMemory})
			var running sync.WaitGroup
			for range clients {
				client, server := net.Pipe()
				c := &conn{Conn: server, bound: bound}
				bound.add(c)
				running.Go(func() { _, _ = client.Write(make([]byte, 2*shortGreeting)) })
				running.Go(func() {
					_, _ = io.ReadFull(c, make([]byte, 2*shortGreeting))
					time.Sleep(lasts)
					_, job := w.Begin(WithConn(w.t.Context(), c), netip.Addr{})
					job.End()
				})
			}
			running.Wait()
			if got := bound.Displaced(); got != want {
				w.t.Errorf("of greetings that last %v, %d were closed, want %d", lasts, got, want)
			}
		})
	}
}
