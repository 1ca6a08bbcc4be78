package throttle

import (
	"context"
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

func TestQueueIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := NewQueue(limits.Limits{Expensive: 1, ExpensiveWait: 1})
		leave, _ := q.Enter(t.Context())
		outcome := make(chan error)
		wait := func(ctx context.Context) {
			_, err := q.Enter(ctx)
			outcome <- err
		}
		cancelable, cancel := context.WithCancel(t.Context())
		go wait(cancelable)
		synctest.Wait()
		_, err := q.Enter(t.Context())
		expectLimit(t, err, "expensive_queue")

		cancel()
		if err := <-outcome; !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		go wait(t.Context())
		synctest.Wait()
		leave()
		leave()
		if err := <-outcome; err != nil || q.Running() != 1 || q.Waiting() != 0 {
			t.Fatalf("%v, %d running, %d waiting", err, q.Running(), q.Waiting())
		}
	})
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
