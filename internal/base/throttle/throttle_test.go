package throttle

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"packd/internal/base/limits"
)

func expectLimit(t *testing.T, err error, key limits.Key) {
	t.Helper()
	if excess, ok := errors.AsType[*limits.Error](err); !ok || excess.Key != key {
		t.Fatalf("got %v, want the limit %s", err, key)
	}
}

func TestFailedLoginsLockOneSubscriberForAWindow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := NewLogins(limits.Limits{FailedLogins: 2})
		l.Fail(netip.MustParseAddr("2001:db8::1"))
		l.Fail(netip.MustParseAddr("2001:db8::2"))
		neighbour := netip.MustParseAddr("2001:db8::3")
		expectLimit(t, l.Check(neighbour), "failed_logins")
		if err := l.Check(netip.MustParseAddr("2001:db8:1::1")); err != nil {
			t.Fatal(err)
		}
		time.Sleep(LoginWindow)
		if err := l.Check(neighbour); err != nil {
			t.Fatal(err)
		}
	})
}

func TestIdleTimeIsNotTotalTime(t *testing.T) {
	for name, c := range map[string]struct {
		chunk int
		idle  bool
	}{"slow": {1024, false}, "trickling": {1, true}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server := net.Pipe()
				go func() {
					defer client.Close()
					for range 100 {
						time.Sleep(50 * time.Second)
						_, _ = client.Write(make([]byte, c.chunk))
					}
				}()
				_, err := io.ReadAll(&IdleReader{Source: server, SetDeadline: server.SetReadDeadline, Limit: time.Minute})
				server.Close()
				time.Sleep(2 * time.Hour)
				if c.idle {
					expectLimit(t, err, "idle_time")
				} else if err != nil {
					t.Fatal(err)
				}
			})
		})
	}
}

func TestSlowReaderIsServedUntilItStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := net.Pipe()
		go func() {
			for range 5 {
				time.Sleep(50 * time.Second)
				_, _ = io.CopyN(io.Discard, client, writeStep)
			}
		}()
		n, err := IdleWriter{Dest: server, SetDeadline: server.SetWriteDeadline, Limit: time.Minute}.Write(make([]byte, 6*writeStep))
		expectLimit(t, err, "idle_time")
		if n != 5*writeStep {
			t.Fatalf("wrote %d bytes", n)
		}
	})
}

func TestOnlyAFewConnectionsMayHaveSentMuchBeforeTheirRequest(t *testing.T) {
	bound := NewConnections(limits.Limits{Connections: 100, Memory: limits.MinMemory})
	scheduler := NewScheduler(limits.Default(), "")
	greet := func() *conn {
		client, server := net.Pipe()
		c := bound.newConn(server, netip.Addr{})
		bound.add(c)
		go func() { _, _ = client.Write(make([]byte, shortGreeting+1)) }()
		if _, err := io.CopyN(io.Discard, c, shortGreeting+1); err != nil {
			t.Fatal(err)
		}
		return c
	}
	understood, loggedIn, stalled := greet(), greet(), greet()
	scheduler.Begin(WithConn(t.Context(), understood), netip.Addr{})
	LoggedIn(loggedIn)
	for range minLongGreetings {
		greet()
	}
	if understood.closed || loggedIn.closed || !stalled.closed || bound.Displaced() != 1 {
		t.Errorf("closed: %t, %t, %t, and %d in all", understood.closed, loggedIn.closed, stalled.closed, bound.Displaced())
	}
}
