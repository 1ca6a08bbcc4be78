package fetch

import (
	"container/list"
	"context"
	"io"
	"os"
	"strings"
	"time"
)

const (
	// spoolOverhead is charged for a kept pack beside its bytes, so that tiny ones are bounded in number.
	spoolOverhead = 4 << 10
	// maxNotes bounds the finished lines of progress that are replayed to each follower.
	maxNotes = 16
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

	segments []segment
	file     *os.File
	notes    []string // lines of progress
	meter    string   // the latest message that the next one overwrites
	finished bool
	err      error

	followers map[*follower]struct{}
	changed   chan struct{} // closed at the next change; nil while nobody waits
	popular   bool          // more than one request has asked for this pack
	held      map[*budget]int64
	place     *list.Element // in the cache's list, once kept
	expiry    *time.Timer
}

func newSpool(c *Cache, key packKey, cancel func()) *spool {
	return &spool{cache: c, key: key, cancel: cancel, followers: map[*follower]struct{}{}, held: map[*budget]int64{}}
}

// locked runs change under the lock, and wakes whoever waits for one.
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

// await returns once condition, which runs under the lock, is true.
func (s *spool) await(ctx context.Context, condition func() bool) error {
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
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (s *spool) addFollower() *follower {
	f := &follower{spool: s}
	s.popular = s.popular || len(s.followers) > 0
	s.followers[f] = struct{}{}
	if s.place != nil {
		s.cache.kept.MoveToBack(s.place)
	}
	return f
}

func (s *spool) offered() bool { return s.cache.spools[s.key] == s }

// withdraw closes the spool to new followers, and frees it once nobody reads or writes it.
func (s *spool) withdraw() {
	if s.offered() {
		delete(s.cache.spools, s.key)
	}
	if s.place != nil {
		s.cache.kept.Remove(s.place)
		s.expiry.Stop()
		s.place = nil
	}
	if !s.finished || len(s.followers) > 0 {
		return
	}
	for b, amount := range s.held {
		b.used -= amount
	}
	if s.file != nil {
		// Giving a large file's blocks back takes too long to do under the lock.
		go func(file *os.File) { _ = file.Close() }(s.file)
	}
	s.segments, s.file, s.held = nil, nil, nil
}

// finish ends the spool, and keeps it if it is whole.
func (s *spool) finish(err error) {
	if s.finished {
		return
	}
	s.finished, s.err = true, err
	if err != nil || !s.offered() || !s.cache.reserve(s, &s.cache.memory, spoolOverhead) {
		s.withdraw()
		return
	}
	s.place = s.cache.kept.PushBack(s)
	s.expiry = time.AfterFunc(keepTime, func() { s.locked(s.withdraw) })
}

func (s *spool) note(message string) {
	s.meter = ""
	if !strings.HasSuffix(message, "\n") {
		s.meter = message
	} else if len(s.notes) < maxNotes {
		s.notes = append(s.notes, message)
	}
}

// follower is one client's place in a spool.
type follower struct {
	spool    *spool
	segments int // how many it has taken
	notes    int
	meter    string
	buffer   []byte // for segments on disk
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
		if err = f.spool.await(ctx, func() bool { return f.take(&next, client.progress != nil) }); err != nil {
			break
		}
		switch {
		case next.message != "":
			_, _ = io.WriteString(client.progress, next.message) // the pack matters more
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
	case progress && f.notes < len(s.notes):
		next.message = s.notes[f.notes]
		f.notes++
	case progress && s.meter != "" && s.meter != f.meter:
		next.message = s.meter
		f.meter = s.meter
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
	if len(s.followers) > 0 || s.place != nil {
		return
	}
	if !s.finished {
		s.cancel()
	}
	s.withdraw()
}
