package nostr_test

import (
	"context"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/nostr"
	"packd/internal/testkit/nostrtest"
)

// otherJob is a request that is not the relay's.
func (r *openRelay) otherJob(t *testing.T, from netip.Addr) context.Context {
	ctx, job := r.scheduler.Begin(t.Context(), from)
	t.Cleanup(job.End)
	return ctx
}

// fillMemory takes what is left of the anonymous half, as many clients that each hold little.
func (r *openRelay) fillMemory(t *testing.T) {
	for i := range 64 {
		memory := throttle.NewReservation(r.otherJob(t, netip.AddrFrom4([4]byte{10, 0, 1, byte(i)})))
		for memory.Size() < 512*limits.KiB && memory.GrowNow(memory.Size()+32*limits.KiB) == nil {
		}
	}
}

func expectClosedForMemory(t *testing.T, c *nostrtest.Client) {
	t.Helper()
	_, data, err := c.Socket.Read(t.Context())
	if websocket.CloseStatus(err) != websocket.StatusTryAgainLater || !strings.Contains(err.Error(), "limits.memory") {
		t.Errorf("got %.80q, %v", data, err)
	}
}

func TestTheBacklogCountsTowardMemory(t *testing.T) {
	r := startRelay(t, nil)
	c := nostrtest.Dial(t, r.url)
	c.Subscribe("all", `{"limit":0}`)
	r.fillMemory(t)
	r.Broadcast(alice.Sign(1, 1, "small"))
	if got := c.Next(); got.Event.Content != "small" {
		t.Errorf("got %+v", got)
	}
	r.Broadcast(alice.Sign(1, 1, strings.Repeat("x", 150<<10)))
	expectClosedForMemory(t, c)
}

func TestASubscriberThatIsCutOffReadsWhy(t *testing.T) {
	r := startRelay(t, nil)
	c := nostrtest.Dial(t, r.url)
	c.Subscribe("all", `{"limit":0}`)
	r.fillMemory(t)
	newcomer := r.otherJob(t, netip.Addr{})
	go func() { _, _ = throttle.Reserve(newcomer, 64*limits.KiB) }()
	expectClosedForMemory(t, c)
}

func TestASearchEndsWithItsTime(t *testing.T) {
	c := nostrtest.Dial(t, startRelay(t, func(l *nostr.Limits) { l.SearchTime = time.Nanosecond }).url)
	c.Send(`["REQ","s",{}]`)
	if reply := c.Next(); reply.Verb != "CLOSED" || !strings.Contains(reply.Message, "narrow the filters") {
		t.Errorf("got %+v", reply)
	}
}

func TestASearchEndsWithItsSocket(t *testing.T) {
	r := startRelay(t, nil)
	// While other searches have all places, this one cannot end in any other way.
	for range 4 {
		running, other := make(chan struct{}), r.otherJob(t, clientAddress)
		go func() {
			_ = throttle.Search(other, time.Hour, func(context.Context) error {
				close(running)
				<-other.Done()
				return nil
			})
		}()
		<-running
	}
	c := nostrtest.Dial(t, r.url)
	c.Send(`["REQ","s",{}]`)
	_ = c.Socket.CloseNow()
	select {
	case <-r.ended:
	case <-time.After(time.Minute):
		t.Error("the search outlived its socket")
	}
}
