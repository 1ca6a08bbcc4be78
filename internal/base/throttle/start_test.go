package throttle

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
)

// start admits a job that takes 1 MiB of buffers.
func (w world) start(user ident.User, address string) (context.Context, *Job, error) {
	ctx, job := w.Begin(w.t.Context(), netip.MustParseAddr(address))
	w.t.Cleanup(job.End)
	job.ExpectBuffers(limits.MiB)
	err := Admit(ctx, user)
	if err == nil {
		_, err = Reserve(ctx, limits.MiB)
	}
	return ctx, job, err
}

func TestABurstOfJobsLeavesRoomToWork(t *testing.T) {
	for name, clientOf := range map[string]func(int) (ident.User, string){
		"one address":    func(int) (ident.User, string) { return ident.Anonymous, "10.0.0.1" },
		"many addresses": func(i int) (ident.User, string) { return ident.Anonymous, fmt.Sprint("10.0.0.", i) },
		"one user":       func(int) (ident.User, string) { return "alice", "10.0.0.1" },
		"many users":     func(i int) (ident.User, string) { return ident.User(fmt.Sprint("user", i)), "10.0.0.1" },
	} {
		inWorld(t, 64, 512, func(w world) {
			built := make(chan struct{})
			var running sync.WaitGroup
			for i := range 100 {
				running.Go(func() {
					time.Sleep(time.Duration(i) * time.Microsecond)
					ctx, job, err := w.start(clientOf(i))
					defer job.End()
					if i == 0 { // it builds the pack that the others wait for
						_ = Idle(ctx, func() { time.Sleep(time.Second) })
						_, err = Reserve(ctx, 8*limits.MiB)
						close(built)
					}
					if err != nil {
						w.t.Errorf("%s, job %d: %v", name, i, err)
					}
					_ = Idle(ctx, func() { <-built })
				})
			}
			running.Wait()
		})
	}
}

func TestStalledJobsDoNotCountAsStarting(t *testing.T) {
	inWorld(t, 64, 512, func(w world) {
		began := time.Now()
		for range 40 {
			_, job, err := w.start("alice", "10.0.0.1")
			if err != nil {
				w.t.Fatal(err)
			}
			w.stall(job)
		}
		if waited := time.Since(began); waited > 2*time.Second {
			w.t.Errorf("the jobs took %v to start", waited)
		}
	})
}

func TestJobsThatGrowAsTheyWorkAllEnd(t *testing.T) {
	inWorld(t, 64, 512, func(w world) {
		var running sync.WaitGroup
		for i := range 100 {
			running.Go(func() {
				time.Sleep(time.Duration(i) * time.Microsecond)
				ctx, job, err := w.start("alice", "10.0.0.1")
				defer job.End()
				memory := NewReservation(ctx)
				for _, size := range []limits.Bytes{2 * limits.MiB, 2 * limits.MiB, 2 * limits.MiB} {
					time.Sleep(time.Second)
					if err == nil {
						err = memory.Add(ctx, size)
					}
				}
				if err != nil {
					w.t.Errorf("job %d: %v", i, err)
				}
			})
		}
		running.Wait()
	})
}

func TestJobsWithLongGreetingsDoNotDeadlockWithThoseThatStart(t *testing.T) {
	inWorld(t, 64, 512, func(w world) {
		began := time.Now()
		var running sync.WaitGroup
		for range 80 {
			running.Go(func() {
				ctx, job := w.Begin(w.t.Context(), netip.MustParseAddr("10.0.0.1"))
				defer job.End()
				job.ExpectBuffers(limits.MiB)
				if ReserveGreeting(ctx, limits.MiB) == nil {
					time.Sleep(time.Millisecond) // the others arrive
					_ = Admit(ctx, ident.Anonymous)
				}
			})
		}
		running.Wait()
		if took := time.Since(began); took > stallTime {
			w.t.Errorf("the jobs took %v to end", took)
		}
	})
}

func TestTheWaitForAStartEnds(t *testing.T) {
	inWorld(t, 64, 512, func(w world) {
		for {
			began := time.Now()
			ctx, _, err := w.start("alice", "10.0.0.1")
			if err != nil {
				expectLimit(w.t, err, "memory")
				if waited := time.Since(began).Round(time.Second); waited != maxWait {
					w.t.Errorf("refused after %v", waited)
				}
				return
			}
			go func() { _ = Idle(ctx, func() { <-ctx.Done() }) }()
		}
	})
}
