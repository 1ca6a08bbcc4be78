package throttle

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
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
				c := bound.newConn(server, netip.Addr{})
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

// greet sends a long greeting from an address. The channel is closed when the server has read it.
func (w world) greet(bound *Connections, address string) (*conn, chan struct{}) {
	client, server := net.Pipe()
	c := bound.newConn(server, netip.MustParseAddr(address))
	bound.add(c)
	w.t.Cleanup(func() { c.Close() })
	read := make(chan struct{})
	go func() { _, _ = client.Write(make([]byte, shortGreeting+1)) }()
	go func() {
		defer close(read)
		_, _ = io.ReadFull(c, make([]byte, shortGreeting+1))
	}()
	synctest.Wait()
	return c, read
}

func TestOnlyANetworkThatFoundNoMemoryIsSpacedOut(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		bound := NewConnections(limits.Limits{Connections: 100, Memory: limits.MinMemory})
		expectSpacing := func(when, address string, want time.Duration) {
			began := time.Now()
			for range 2 {
				c, read := w.greet(bound, address)
				<-read
				c.Close()
			}
			if got := time.Since(began); got != want {
				w.t.Errorf("%s, the second greeting of %s waited %v, want %v", when, address, got, want)
			}
		}
		reserve := func(ctx context.Context, size limits.Bytes) error {
			ctx, job := w.Begin(WithConn(ctx, bound.newConn(nil, netip.MustParseAddr("10.0.0.1"))), netip.Addr{})
			defer job.End()
			return ReserveGreeting(ctx, size)
		}
		ctx, _ := w.begin("10.0.0.9")
		_, _ = Reserve(ctx, 27*limits.MiB)

		hungUp, cancel := context.WithCancel(w.t.Context())
		cancel()
		if reserve(hungUp, 8*limits.MiB) == nil {
			w.t.Fatal("the memory is not short")
		}
		expectSpacing("after a hang-up", "10.0.0.1", 0)
		expectLimit(w.t, reserve(w.t.Context(), 8*limits.MiB), "memory")
		expectSpacing("after a refusal", "10.0.0.1", greetingSpacing)
		expectSpacing("after another's refusal", "10.0.0.2", 0)
		time.Sleep(greetingShortage)
		expectSpacing("later", "10.0.0.1", 0)
	})
}

func TestClosingEndsTheWaitOfAGreetingAndCountsOnce(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		const clients = 2 * maxAnonymousKept // more than may wait
		bound := NewConnections(limits.Limits{Connections: clients, Memory: limits.MinMemory})
		bound.noteShortage(addressKey(netip.MustParseAddr("10.0.0.1")))
		var reads []chan struct{}
		for range clients {
			_, read := w.greet(bound, "10.0.0.1")
			reads = append(reads, read)
		}
		began := time.Now()
		bound.limit = 0
		const displaced = clients - maxAnonymousKept
		for _, read := range reads[:displaced] {
			bound.makeRoom().Close()
			<-read
		}
		if waited := time.Since(began); waited != 0 || bound.Displaced() != displaced {
			w.t.Errorf("closed connections waited %v, and %d of %d were counted", waited, bound.Displaced(), displaced)
		}
		time.Sleep(2 * greetingShortage)
		if closed := clients - bound.Open(); bound.Displaced() != closed {
			w.t.Errorf("%d were closed, and %d counted", closed, bound.Displaced())
		}
	})
}

func TestAFloodOfLongGreetingsDisplacesItsOwn(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		bound := NewConnections(limits.Limits{Connections: 200, Memory: limits.MinMemory})
		for range minLongGreetings {
			w.greet(bound, "10.0.0.1")
		}
		honest, _ := w.greet(bound, "10.0.0.2")
		time.Sleep(time.Millisecond)
		for range 100 {
			w.greet(bound, "10.0.0.1")
		}
		time.Sleep(greetingTime + 2*greetingRetry)
		synctest.Wait()
		if honest.closed || bound.Displaced() != 101 {
			w.t.Errorf("the other network's was closed: %t, and %d in all", honest.closed, bound.Displaced())
		}
	})
}
