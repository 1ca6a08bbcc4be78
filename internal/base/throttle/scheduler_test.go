package throttle

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
)

// world is a scheduler with 64 MiB for requests, on two processors and a fake clock.
type world struct {
	*Scheduler
	t *testing.T
}

func inWorld(t *testing.T, slotCount, queue int, test func(w world)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		s := NewScheduler(limits.Limits{Memory: 128 * limits.MiB, Expensive: slotCount, ExpensiveWait: queue}, dir)
		s.pools[turns].size = 2
		test(world{s, t})
	})
}

// begin admits a job of a user, or of an address.
func (w world) begin(who string) (context.Context, *Job) {
	user := ident.User(who)
	addr, err := netip.ParseAddr(who)
	if err == nil {
		user = ident.Anonymous
	}
	ctx, job := w.Begin(w.t.Context(), addr)
	w.t.Cleanup(job.End)
	if err := Admit(ctx, user); err != nil {
		w.t.Error(err)
	}
	return ctx, job
}

// enter starts a job that asks for a slot, and returns where the outcome will be.
func (w world) enter(who string, work Work) (*Job, chan error) {
	ctx, job := w.begin(who)
	Unpace(ctx)
	outcome := make(chan error, 1)
	go func() {
		_, err := Enter(ctx, work)
		outcome <- err
	}()
	synctest.Wait()
	return job, outcome
}

// stall blocks a job in a write to its client.
func (w world) stall(job *Job) chan error {
	client, server := net.Pipe()
	w.t.Cleanup(func() { client.Close() })
	outcome := make(chan error, 1)
	go func() {
		_, err := IdleWriter{Dest: server, SetDeadline: server.SetWriteDeadline, Limit: time.Hour, Job: job}.Write([]byte("x"))
		job.End()
		outcome <- err
	}()
	synctest.Wait()
	return outcome
}

func TestSlotsAreKeptForLoggedInTransfers(t *testing.T) {
	inWorld(t, 8, 100, func(w world) {
		running := func(who string, work Work) (count int) {
			for range 10 {
				_, outcome := w.enter(who, work)
				count += len(outcome)
			}
			return count
		}
		got := fmt.Sprint(running("10.0.0.1", Transfer), running("10.0.0.2", Page), running("10.0.0.3", Page), running("alice", Page), running("alice", Transfer))
		if got != "2 2 0 2 2" {
			w.t.Errorf("two addresses, a third, a user's pages and their fetches run %s", got)
		}
	})
}

func TestClientsTakeTurns(t *testing.T) {
	inWorld(t, 1, 100, func(w world) {
		first, _ := w.enter("alice", Transfer)
		var order []string
		for _, who := range strings.Fields("alice alice alice 10.0.0.1 10.0.0.1 2001:db8::1 2001:db8::2 bob") {
			job, outcome := w.enter(who, Transfer)
			go func() {
				if <-outcome == nil {
					order = append(order, who)
				}
				job.End()
			}()
		}
		first.End()
		synctest.Wait()
		if got := strings.Join(order, " "); got != "alice 10.0.0.1 2001:db8::1 bob alice 10.0.0.1 2001:db8::2 alice" {
			w.t.Error(got)
		}
	})
}

func TestAFullQueueRefusesWhoHasTheMostInIt(t *testing.T) {
	inWorld(t, 1, 4, func(w world) {
		w.enter("alice", Transfer)
		_, first := w.enter("10.0.0.1", Page)
		_, second := w.enter("10.0.0.1", Page)
		_, third := w.enter("10.0.0.1", Page)
		expectLimit(w.t, <-third, "expensive_queue") // the anonymous have half
		_, neighbour := w.enter("10.0.0.2", Page)
		expectLimit(w.t, <-second, "expensive_queue")
		for range 4 {
			w.enter("bob", Transfer)
		}
		expectLimit(w.t, <-first, "expensive_queue")
		expectLimit(w.t, <-neighbour, "expensive_queue")
		if _, carol := w.enter("carol", Transfer); len(carol) > 0 || w.Stats().Slots.Waiting != 4 {
			w.t.Errorf("%+v", w.Stats().Slots)
		}
	})
}

func TestAStalledJobHoldsNoSlotAndNoTurn(t *testing.T) {
	inWorld(t, 2, 10, func(w world) {
		ctx, job := w.begin("10.0.0.1")
		if _, err := Enter(ctx, Page); err != nil || w.Stats().Slots.Used != 1 || w.Stats().Turns.Used != 1 {
			w.t.Fatalf("%v, %+v", err, w.Stats())
		}
		w.stall(job)
		time.Sleep(2 * transferGrace)
		if stats := w.Stats(); stats.Slots.Used+stats.Turns.Used != 0 {
			w.t.Errorf("%+v", stats)
		}
	})
}

func TestTheAnonymousGetHalfOfTheProcessorsBesideAUser(t *testing.T) {
	inWorld(t, 64, 100, func(w world) {
		for _, want := range []int64{4, 1} {
			var working sync.WaitGroup
			var mu sync.Mutex
			var most int64
			for i := range 20 {
				working.Go(func() {
					ctx, job := w.begin(fmt.Sprint("10.0.0.", i))
					defer job.End()
					for range 10 {
						time.Sleep(2 * time.Millisecond)
						mu.Lock()
						most = max(most, w.Stats().Turns.Used)
						mu.Unlock()
						_ = Yield(ctx)
					}
				})
			}
			working.Wait()
			if most != want {
				w.t.Errorf("%d worked at once, want %d", most, want)
			}
			w.begin("alice")
		}
		w.begin("10.0.0.1") // and never yields
		start := time.Now()
		w.begin("10.0.0.2")
		if waited := time.Since(start); waited < maxTurn || waited > 2*maxTurn {
			w.t.Errorf("waited %v behind a job that is blocked", waited)
		}
	})
}

func TestMemoryIsTakenFromStalledJobs(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		reserve := func(who string, size limits.Bytes) (*Job, error) {
			ctx, job := w.begin(who)
			_, err := Reserve(ctx, size)
			return job, err
		}
		user, _ := reserve("alice", 20*limits.MiB)
		userWrite := w.stall(user)
		hog, _ := reserve("10.0.0.1", 27*limits.MiB)
		hogWrite := w.stall(hog)

		start := time.Now()
		if _, err := reserve("10.0.0.2", 512*limits.KiB); err != nil || time.Since(start) > maxTurn {
			w.t.Errorf("a small request got %v after %v", err, time.Since(start))
		}
		if _, err := reserve("10.0.0.3", 10*limits.MiB); err != nil || time.Since(start) < stallTime {
			w.t.Errorf("a large request got %v after %v", err, time.Since(start))
		}
		expectLimit(w.t, <-hogWrite, "memory")
		if len(userWrite) > 0 {
			w.t.Error("a user was cut off for an anonymous request")
		}
		if _, err := reserve("10.0.0.4", 29*limits.MiB); err == nil || limits.IsBusy(err) {
			w.t.Errorf("a request beyond the anonymous share got %v", err)
		}
		if _, err := reserve("10.0.0.4", 20*limits.MiB); !limits.IsBusy(err) {
			w.t.Errorf("a request behind one that works got %v", err)
		}
	})
}

func TestClientsThatHoldLittleAreSparedForOneThatWantsMuch(t *testing.T) {
	const each = 512 * limits.KiB
	for quiet, want := range map[int]int{10: 10, 50: 32} { // 32 hold a quarter
		inWorld(t, 8, 10, func(w world) {
			var writes []chan error
			for i := range quiet {
				ctx, job := w.begin(fmt.Sprint("10.0.1.", i))
				_, _ = Reserve(ctx, each-jobMemory)
				writes = append(writes, w.stall(job))
			}
			ctx, _ := w.begin("10.0.0.1")
			_, err := Reserve(ctx, 27*limits.MiB)
			expectLimit(w.t, err, "memory")
			kept := quiet
			for _, write := range writes {
				kept -= len(write)
			}
			if kept != want {
				w.t.Errorf("%d of %d were kept, want %d", kept, quiet, want)
			}
		})
	}
}

func TestAUserLosesAStalledJobLaterToTheirOwn(t *testing.T) {
	for waiter, want := range map[string]time.Duration{"alice": ownStallTime, "bob": stallTime} {
		inWorld(t, 8, 10, func(w world) {
			ctx, job := w.begin("alice")
			_, _ = Reserve(ctx, 40*limits.MiB)
			write := w.stall(job)
			start := time.Now()
			ctx, _ = w.begin(waiter)
			if _, err := Reserve(ctx, 40*limits.MiB); err != nil || time.Since(start).Round(time.Second) != want {
				w.t.Errorf("%s got %v after %v", waiter, err, time.Since(start))
			}
			expectLimit(w.t, <-write, "memory")
		})
	}
}

func TestJobsThatWaitForEachOtherLoseOneOfThem(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		outcomes := make(chan error)
		for _, who := range []string{"alice", "bob"} {
			ctx, job := w.begin(who)
			memory, _ := Reserve(ctx, 25*limits.MiB)
			defer memory.Release()
			go func() {
				time.Sleep(time.Second)
				err := memory.Add(ctx, 25*limits.MiB)
				job.End()
				outcomes <- err
			}()
		}
		start := time.Now()
		if first, second := <-outcomes, <-outcomes; (first == nil) == (second == nil) || time.Since(start) > 2*time.Second {
			w.t.Errorf("%v and %v after %v", first, second, time.Since(start))
		}
	})
}

func TestADeadlockCostsTheYoungestJob(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		outcomes := make([]error, 3)
		var running sync.WaitGroup
		for age := range outcomes {
			time.Sleep(time.Millisecond)
			ctx, job := w.begin("alice")
			memory, _ := Reserve(ctx, 18*limits.MiB)
			running.Go(func() {
				defer job.End()
				time.Sleep(time.Duration(3-age) * time.Second) // the oldest asks last
				outcomes[age] = memory.Add(ctx, 10*limits.MiB)
			})
		}
		running.Wait()
		if outcomes[0] != nil || outcomes[1] != nil || !limits.IsBusy(outcomes[2]) {
			w.t.Error(outcomes)
		}
	})
}

func TestSpoolKeepsALongAnswerOnDisk(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		ctx, _ := w.begin("10.0.0.1")
		for _, size := range []int{0, 1, int(spoolBuffer), int(spoolBuffer) + 1, 5 << 20} {
			answer := make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(answer)
			spool := NewSpool(ctx)
			var sent bytes.Buffer
			_, err := io.CopyBuffer(spool, struct{ io.Reader }{bytes.NewReader(answer)}, make([]byte, 1000))
			held := w.Stats().Memory.Used
			_, sendErr := spool.WriteTo(&sent)
			spool.Close()
			if err = errors.Join(err, sendErr); err != nil || !bytes.Equal(sent.Bytes(), answer) || held > 128<<10 || w.Stats().Spool.Used != 0 {
				w.t.Errorf("%d bytes: %v, with %d in memory", size, err, held)
			}
		}
		_, err := NewSpool(ctx).Write(make([]byte, 60<<20))
		expectLimit(w.t, err, "memory")
	})
}

func TestRandomJobsKeepTheBoundsAndLeaveNothing(t *testing.T) {
	inWorld(t, 4, 16, func(w world) {
		var running sync.WaitGroup
		for seed := range uint64(300) {
			running.Go(func() {
				random := rand.New(rand.NewPCG(seed, 0))
				time.Sleep(time.Duration(random.IntN(60_000)) * time.Millisecond)
				ctx, cancel := context.WithTimeout(w.t.Context(), time.Duration(random.IntN(20_000))*time.Millisecond)
				defer cancel()
				ctx, job := w.Begin(ctx, netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(5))}))
				defer job.End()
				memory := NewReservation(ctx)
				err := Admit(ctx, []ident.User{"", "", "alice", "bob"}[random.IntN(4)])
				for step := 0; step < 20 && err == nil; step++ {
					switch random.IntN(5) {
					case 0:
						err = memory.Add(ctx, limits.Bytes(random.IntN(8<<20)))
					case 1:
						memory.Shrink(limits.Bytes(random.IntN(1 << 20)))
					case 2:
						_, err = Enter(ctx, Work(random.IntN(2)))
					case 3:
						err = job.Transfer(func(time.Time) error { return nil }, func() { time.Sleep(time.Duration(random.IntN(1500)) * time.Millisecond) })
					default:
						time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
						err = Yield(ctx)
					}
					stats := w.Stats()
					for _, use := range []Usage{stats.Memory, stats.Slots} {
						if use.Used > use.Size || use.Anonymous > use.Size/2 || use.Anonymous < 0 {
							w.t.Errorf("%+v", use)
						}
					}
				}
			})
		}
		running.Wait()
		for _, p := range w.pools {
			if p.used != 0 || p.anonymous != 0 || p.urgent != 0 || p.waiting.count != 0 || len(p.holders)+len(w.clients) != 0 {
				w.t.Errorf("left over: %+v", p)
			}
		}
	})
}

func TestAKeepAliveTakesNoTurnForAJobThatWaits(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		ctx, job := w.begin("10.0.0.1")
		_ = Idle(ctx, func() {
			if err := job.Transfer(nil, func() {}); err != nil || w.Stats().Turns.Used != 0 {
				w.t.Errorf("%v, %+v", err, w.Stats().Turns)
			}
		})
		if w.Stats().Turns.Used != 1 {
			w.t.Error("the job works without a turn")
		}
	})
}

func TestOptionalMemoryLeavesHalfForWhatIsNeeded(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		for i := range 10 {
			ctx, _ := w.begin(fmt.Sprint("10.0.0.", i))
			Unpace(ctx)
			NewReservation(ctx).TryAdd(4 * limits.MiB)
		}
		if held := limits.Bytes(w.Stats().Memory.Anonymous); held < 12*limits.MiB || held > 15*limits.MiB {
			w.t.Errorf("the anonymous hold %v of their 28 MiB", held)
		}
	})
}

func TestAQueueThatMovesRefusesNobody(t *testing.T) {
	inWorld(t, 8, 100, func(w world) {
		var running sync.WaitGroup
		for range 10 {
			ctx, job := w.begin("alice")
			running.Go(func() {
				defer job.End()
				if _, err := Reserve(ctx, 40*limits.MiB); err != nil {
					w.t.Error(err)
				}
				time.Sleep(maxWait / 2)
			})
		}
		running.Wait()
	})
}

func TestJobsThatFillThePoolTogetherCanFinish(t *testing.T) {
	inWorld(t, 8, 100, func(w world) {
		var running sync.WaitGroup
		for i := range 14 {
			ctx, job := w.begin(fmt.Sprint("user", i))
			running.Go(func() {
				defer job.End()
				for range 2 {
					if _, err := Reserve(ctx, 3900*limits.KiB); err != nil {
						w.t.Errorf("job %d: %v", i, err)
					}
					time.Sleep(time.Second)
				}
			})
		}
		running.Wait()
	})
}

func TestTheAnonymousGetAQuarterWhileAUserIsActive(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		_, user := w.begin("alice")
		ctx, _ := w.begin("10.0.0.1")
		start := time.Now()
		for range 10 {
			_ = user.Transfer(nil, func() {})
			time.Sleep(10 * time.Millisecond)
			_ = Yield(ctx)
		}
		if took := time.Since(start); took != 200*time.Millisecond {
			w.t.Errorf("100 ms of work on one of two processors took %v", took)
		}
	})
}

func TestAnIdleClientIsNamedThoughItsRequestIsCanceled(t *testing.T) {
	inWorld(t, 8, 10, func(w world) {
		ctx, cancel := context.WithCancel(w.t.Context())
		ctx, job := w.Begin(ctx, netip.Addr{})
		defer job.End()
		_ = Admit(ctx, ident.Anonymous)
		err := IdleWriter{SetDeadline: func(time.Time) error { return nil }, Limit: time.Second, Job: job}.Do(func() error {
			time.Sleep(time.Second)
			w.begin("alice")
			w.begin("10.0.0.2") // takes the only turn
			cancel()
			return os.ErrDeadlineExceeded
		})
		expectLimit(w.t, err, "idle_time")
	})
}
