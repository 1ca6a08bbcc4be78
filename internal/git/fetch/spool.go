package fetch

import (
	"container/list"
	"context"
	"io"
	"os"
	"strings"
	"time"

	"packd/internal/base/throttle"
)

const (
	// spoolOverhead is charged for a cached pack beside its bytes, so that tiny ones are bounded in number.
	spoolOverhead = 4 << 10
	// maxProgressLines bounds the finished lines of progress that are replayed to each follower.
	maxProgressLines = 16
)

// segment is a run of a pack's bytes, in memory or in the spool's file.
type segment struct {
	data   []byte
	offset int64
	size   int
}

// spool is a pack that is being built or was built. The cache's lock guards it.
type spool struct {
	cache  *Cache
	key    packKey
	cancel func() // stops the build

	segments       []segment
	file           *os.File
	progressLines  []string
	progressUpdate string // the latest message that the next one overwrites
	finished       bool
	err            error

	followers map[*follower]struct{}
	changed   chan struct{} // closed at the next change; nil while nobody waits
	shared    bool          // more than one request has asked for this pack
	reserved  map[*budget]int64
	element   *list.Element // in Cache.cached, once it is there
	expiry    *time.Timer
}

func newSpool(c *Cache, key packKey, cancel func()) *spool {
	_, requestedBefore := c.oversized[key]
	return &spool{
		cache: c, key: key, cancel: cancel, shared: requestedBefore,
		followers: map[*follower]struct{}{}, reserved: map[*budget]int64{},
	}
}

// locked runs change under the lock, and wakes the goroutines in await.
func (s *spool) locked(change func()) {
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	change()
	s.wake()
}

func (s *spool) wake() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// await returns once condition, which runs under the lock, is true. With yield, the request has
// no other work, and lets other requests do theirs meanwhile.
func (s *spool) await(ctx context.Context, yield bool, condition func() bool) error {
	for ctx.Err() == nil {
		s.cache.mu.Lock()
		if condition() {
			s.cache.mu.Unlock()
			return nil
		}
		if s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.cache.mu.Unlock()
		if err := wait(ctx, changed, yield); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func wait(ctx context.Context, changed <-chan struct{}, yield bool) error {
	block := func() {
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	if yield {
		return throttle.Idle(ctx, block)
	}
	block()
	return nil
}

func (s *spool) addFollower() *follower {
	f := &follower{spool: s}
	s.shared = s.shared || len(s.followers) > 0
	s.followers[f] = struct{}{}
	if s.element != nil {
		s.cache.cached.MoveToBack(s.element)
	}
	return f
}

func (s *spool) isCached() bool { return s.cache.spools[s.key] == s }

// evict closes the spool to new followers, and frees it once nobody reads or writes it.
func (s *spool) evict() {
	if s.isCached() {
		delete(s.cache.spools, s.key)
	}
	if s.element != nil {
		s.cache.cached.Remove(s.element)
		s.expiry.Stop()
		s.element = nil
	}
	if !s.finished || len(s.followers) > 0 {
		return
	}
	for b, amount := range s.reserved {
		b.used -= amount
	}
	if s.file != nil {
		// Giving a large file's blocks back takes too long to do under the lock.
		go func(file *os.File) { _ = file.Close() }(s.file)
	}
	s.segments, s.file, s.reserved = nil, nil, nil
}

// finish ends the spool, and caches it if the build succeeded.
func (s *spool) finish(err error) {
	if s.finished {
		return
	}
	s.finished, s.err = true, err
	if err != nil || !s.isCached() || !s.cache.reserve(s, &s.cache.memory, spoolOverhead) {
		s.evict()
		return
	}
	s.element = s.cache.cached.PushBack(s)
	s.expiry = time.AfterFunc(packTTL, func() { s.locked(s.evict) })
}

func (s *spool) addProgress(message string) {
	s.progressUpdate = ""
	if !strings.HasSuffix(message, "\n") {
		s.progressUpdate = message
	} else if len(s.progressLines) < maxProgressLines {
		s.progressLines = append(s.progressLines, message)
	}
}

// follower is one client's position in a spool.
type follower struct {
	spool          *spool
	builds         bool // its request also runs the producer
	segments       int  // how many it has taken
	progressLines  int
	progressUpdate string
	lag            time.Duration // by which it has held the others up
	buffer         []byte        // for segments on disk
}

// step is what a follower is to do next: send a message, send a segment, or else end.
type step struct {
	message string
	segment segment
	file    *os.File
	err     error
}

// serve sends the whole spool to a client.
func (f *follower) serve(ctx context.Context, client *recipient) error {
	defer f.spool.locked(f.leave)
	err := client.begin()
	for err == nil {
		var next step
		if err = f.spool.await(ctx, !f.builds, func() bool { return f.take(&next, client.progress != nil) }); err != nil {
			break
		}
		switch {
		case next.message != "":
			_, _ = io.WriteString(client.progress, next.message) // a failure shows when the pack is written
		case next.segment.size > 0:
			err = f.send(next, client.data)
		default:
			return next.err
		}
	}
	return err
}

func (f *follower) take(next *step, progress bool) bool {
	switch s := f.spool; {
	case f.lag >= maxLag:
		next.err = errLagging
	case progress && f.progressLines < len(s.progressLines):
		next.message = s.progressLines[f.progressLines]
		f.progressLines++
	case progress && s.progressUpdate != "" && s.progressUpdate != f.progressUpdate:
		next.message = s.progressUpdate
		f.progressUpdate = s.progressUpdate
	case f.segments < len(s.segments):
		next.segment = s.segments[f.segments]
		next.file = s.file
		f.segments++
		s.wake()
	default:
		next.err = s.err
		return s.finished
	}
	return true
}

func (f *follower) send(next step, to io.Writer) error {
	data := next.segment.data
	if data == nil {
		if f.buffer == nil {
			f.buffer = make([]byte, maxSegment)
		}
		data = f.buffer[:next.segment.size]
		if _, err := next.file.ReadAt(data, next.segment.offset); err != nil {
			return err
		}
	}
	_, err := to.Write(data)
	return err
}

func (f *follower) leave() {
	s := f.spool
	delete(s.followers, f)
	if len(s.followers) > 0 || s.element != nil {
		return
	}
	if !s.finished {
		s.cancel()
	}
	s.evict()
}
