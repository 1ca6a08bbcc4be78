package fetch

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"packd/internal/base/limits"
)

// fakePack is a job that writes known bytes once it is let go.
type fakePack struct {
	key     packKey
	content []byte
	start   chan struct{}
	failure error

	builds, slots atomic.Int32
}

func newFakePack(name byte, size limits.Bytes) *fakePack {
	p := &fakePack{key: packKey{name}, content: make([]byte, size), start: make(chan struct{})}
	_, _ = rand.NewChaCha8([32]byte{name}).Read(p.content)
	return p
}

func (p *fakePack) admit(context.Context) (func(), error) {
	p.slots.Add(1)
	return sync.OnceFunc(func() { p.slots.Add(-1) }), nil
}

func (p *fakePack) build(ctx context.Context, pack, progress io.Writer) error {
	p.builds.Add(1)
	select {
	case <-p.start:
	case <-ctx.Done():
		return ctx.Err()
	}
	for piece := range slices.Chunk(p.content, 50_000) {
		if _, err := pack.Write(piece); err != nil {
			return err
		}
	}
	_, _ = io.WriteString(progress, "Total\n")
	return p.failure
}

// download is a client that takes no byte until it is resumed.
type download struct {
	pack           *fakePack
	resume, hangUp func()
	done           chan struct{}
	data, progress bytes.Buffer
	err            error
}

func (p *fakePack) stalledClient(c *Cache) *download {
	ctx, cancel := context.WithCancel(context.Background())
	resumed := make(chan struct{})
	d := &download{pack: p, resume: func() { close(resumed) }, hangUp: cancel, done: make(chan struct{})}
	client := &recipient{out: newReply(io.Discard), progress: &d.progress, data: writerFunc(func(data []byte) (int, error) {
		select {
		case <-resumed:
			return d.data.Write(data)
		case <-ctx.Done():
			return 0, io.ErrClosedPipe
		}
	})}
	go func() {
		defer close(d.done)
		d.err = c.deliver(ctx, p.key, packJob{admit: p.admit, build: p.build}, client)
	}()
	synctest.Wait()
	return d
}

func (p *fakePack) client(c *Cache) *download {
	d := p.stalledClient(c)
	d.resume()
	return d
}

func (d *download) mustBeWhole(t *testing.T) {
	t.Helper()
	<-d.done
	if d.err != nil || !bytes.Equal(d.data.Bytes(), d.pack.content) || d.progress.String() != "Total\n" {
		t.Errorf("got %d of %d bytes, progress %q, error %v", d.data.Len(), len(d.pack.content), &d.progress, d.err)
	}
}

func (p *fakePack) mustBeBuilt(t *testing.T, times int32) {
	t.Helper()
	if got := p.builds.Load(); got != times {
		t.Errorf("built %d times, want %d", got, times)
	}
}

// withCache runs a test on a cache that keeps packs of up to 128 KiB in memory, and checks that it leaks nothing.
// A client that waits for another for good fails the test as a deadlock.
func withCache(t *testing.T, options CacheOptions, test func(*testing.T, *Cache)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		options.Dir, options.Memory = filepath.Join(dir, options.Dir), limits.MiB
		c := NewCache(options)
		test(t, c)
		c.Close()
		if left, _ := os.ReadDir(dir); c.memory.used != 0 || c.disk.used != 0 || c.files.used != 0 || c.cached.Len() != 0 || len(left) != 0 {
			t.Errorf("left over: memory %d, disk %d, files %d, kept %d, names %v", c.memory.used, c.disk.used, c.files.used, c.cached.Len(), left)
		}
	})
}

func inMemoryAndOnDisk(t *testing.T, test func(*testing.T, *Cache, *fakePack)) {
	t.Parallel()
	for _, size := range []limits.Bytes{100 * limits.KiB, 2 * limits.MiB} {
		t.Run(size.String(), func(t *testing.T) {
			withCache(t, CacheOptions{}, func(t *testing.T, c *Cache) { test(t, c, newFakePack(1, size)) })
		})
	}
}

func TestIdenticalFetchesAreBuiltOnceAndKeptAWhile(t *testing.T) {
	inMemoryAndOnDisk(t, func(t *testing.T, c *Cache, p *fakePack) {
		var storm []*download
		for range 16 {
			storm = append(storm, p.client(c))
		}
		if slots := p.slots.Load(); slots != 1 {
			t.Errorf("%d slots are taken", slots)
		}
		close(p.start)
		for _, d := range storm {
			d.mustBeWhole(t)
		}
		p.client(c).mustBeWhole(t)
		p.mustBeBuilt(t, 1)

		time.Sleep(packTTL + time.Second)
		p.client(c).mustBeWhole(t)
		p.mustBeBuilt(t, 2)
	})
}

func TestStalledClientsSlowNobodyAndHoldNoSlot(t *testing.T) {
	inMemoryAndOnDisk(t, func(t *testing.T, c *Cache, p *fakePack) {
		first, second, quick := p.stalledClient(c), p.stalledClient(c), p.client(c)
		close(p.start)
		quick.mustBeWhole(t)
		synctest.Wait()
		if p.slots.Load() != 0 {
			t.Error("a slot is held for a stalled client")
		}
		first.resume()
		first.mustBeWhole(t)
		second.resume()
		second.mustBeWhole(t)
		p.mustBeBuilt(t, 1)
	})
}

func TestPackOutlivesItsFirstClient(t *testing.T) {
	inMemoryAndOnDisk(t, func(t *testing.T, c *Cache, p *fakePack) {
		first, second := p.client(c), p.client(c)
		first.hangUp()
		synctest.Wait()
		close(p.start)
		second.mustBeWhole(t)
		<-first.done
		if first.err == nil {
			t.Error("the first client's request succeeded")
		}
		p.mustBeBuilt(t, 1)
	})
}

func TestBuildEndsWithItsLastClient(t *testing.T) {
	inMemoryAndOnDisk(t, func(t *testing.T, c *Cache, p *fakePack) {
		first, second := p.client(c), p.client(c)
		first.hangUp()
		second.hangUp()
		<-first.done
		<-second.done
		close(p.start)
		p.client(c).mustBeWhole(t)
		p.mustBeBuilt(t, 2)
	})
}

func TestFailureReachesAllAndIsNotKept(t *testing.T) {
	inMemoryAndOnDisk(t, func(t *testing.T, c *Cache, p *fakePack) {
		p.failure = errors.New("damaged")
		clients := []*download{p.client(c), p.client(c)}
		close(p.start)
		for _, d := range clients {
			<-d.done
			if !errors.Is(d.err, p.failure) {
				t.Errorf("error = %v", d.err)
			}
		}
		p.failure = nil
		p.client(c).mustBeWhole(t)
	})
}

func TestLargePackTouchesTheDiskOnlyOnceItIsAskedForAgain(t *testing.T) {
	t.Parallel()
	withCache(t, CacheOptions{}, func(t *testing.T, c *Cache) {
		p := newFakePack(1, 2*limits.MiB)
		close(p.start)
		first := p.stalledClient(c)
		if c.disk.used != 0 || p.slots.Load() != 0 {
			t.Errorf("one client took %d bytes of disk and holds %d slots", c.disk.used, p.slots.Load())
		}
		p.client(c).mustBeWhole(t)
		p.client(c).mustBeWhole(t)
		p.mustBeBuilt(t, 2)
		first.resume()
		first.mustBeWhole(t)
	})
}

func TestSharedPackIsWholeWithoutRoomOnDisk(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]CacheOptions{"small budget": {Disk: 300 * limits.KiB}, "unusable directory": {Dir: "missing"}} {
		t.Run(name, func(t *testing.T) {
			withCache(t, options, func(t *testing.T, c *Cache) {
				p := newFakePack(1, 2*limits.MiB)
				first, second, third := p.client(c), p.client(c), p.stalledClient(c)
				close(p.start)
				synctest.Wait()
				third.hangUp()
				first.mustBeWhole(t)
				second.mustBeWhole(t)
				<-third.done
			})
		})
	}
}

func TestMemoryIsBoundedAndOldPacksAreEvicted(t *testing.T) {
	t.Parallel()
	withCache(t, CacheOptions{}, func(t *testing.T, c *Cache) {
		var packs []*fakePack
		for name := range byte(64) {
			p := newFakePack(name, 100*limits.KiB)
			close(p.start)
			p.client(c).mustBeWhole(t)
			packs = append(packs, p)
		}
		for p, builds := range map[*fakePack]int32{packs[0]: 2, packs[63]: 1} {
			p.client(c).mustBeWhole(t)
			p.mustBeBuilt(t, builds)
		}

		var stalled []*download
		for _, p := range packs {
			stalled = append(stalled, p.stalledClient(c))
		}
		if c.memory.used > c.memory.limit {
			t.Errorf("%d bytes are held", c.memory.used)
		}
		for _, d := range stalled {
			d.resume()
			d.mustBeWhole(t)
		}
	})
}

func TestPanicInABuildUnblocksItsFollowers(t *testing.T) {
	t.Parallel()
	withCache(t, CacheOptions{}, func(t *testing.T, c *Cache) {
		p := newFakePack(1, 1)
		go func() {
			defer func() { _ = recover() }()
			job := packJob{admit: p.admit, build: func(context.Context, io.Writer, io.Writer) error {
				<-p.start
				panic("broken")
			}}
			_ = c.deliver(context.Background(), p.key, job, &recipient{out: newReply(io.Discard), data: new(strings.Builder)})
		}()
		synctest.Wait()
		follower := p.client(c)
		close(p.start)
		<-follower.done
		if !errors.Is(follower.err, errBuildPanicked) {
			t.Errorf("error = %v", follower.err)
		}
		synctest.Wait()
	})
}

func TestWithoutRoomOnDiskAStalledClientIsLeftBehind(t *testing.T) {
	withCache(t, CacheOptions{Dir: "missing"}, func(t *testing.T, c *Cache) {
		p := newFakePack(1, 4*limits.MiB)
		stalled, prompt := p.stalledClient(c), p.client(c)
		close(p.start)
		prompt.mustBeWhole(t)
		stalled.resume()
		<-stalled.done
		if !limits.IsBusy(stalled.err) {
			t.Errorf("the stalled client got %v", stalled.err)
		}
	})
}
