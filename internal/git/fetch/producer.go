package fetch

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"

	"packd/internal/base/throttle"
	"packd/internal/git/pktline"
)

// maxSegment fills four side-band packets.
const maxSegment = 4 * (pktline.MaxData - 1)

// errBuildPanicked ends a spool whose builder never returned.
var errBuildPanicked = errors.New("the pack was abandoned")

// producer builds a pack into a spool. It runs on the first request's goroutine, which owns the snapshot;
// that request's client is served as a follower like any other.
type producer struct {
	spool   *spool
	first   *follower
	client  *recipient
	release func() // releases the admission slot

	served    chan struct{} // closed when the first follower has ended
	servedErr error

	outOfMemory bool
	outOfDisk   bool
	fileSize    int64
	direct      bool // the spool is over, and the rest goes straight to the client; set under the lock
}

func (p *producer) run(ctx, buildCtx context.Context, job packJob) error {
	go func() {
		defer close(p.served)
		p.servedErr = p.first.serve(ctx, p.client)
	}()
	// A direct pack has no follower left to notice that the client is gone.
	defer context.AfterFunc(ctx, func() {
		p.spool.locked(func() {
			if p.spool.finished {
				p.spool.cancel()
			}
		})
	})()
	err := p.build(buildCtx, job)
	if p.servedErr != nil {
		return p.servedErr
	}
	return err
}

// build finishes the spool, and so unblocks its followers, even if the job panics.
func (p *producer) build(ctx context.Context, job packJob) (err error) {
	err = errBuildPanicked
	defer func() {
		p.spool.locked(func() { p.spool.finish(err) })
		p.release()
		<-p.served
	}()
	return job.build(ctx, writerFunc(func(data []byte) (int, error) {
		if err := p.write(ctx, data); err != nil {
			return 0, err
		}
		return len(data), nil
	}), writerFunc(p.progress))
}

func (p *producer) progress(message []byte) (int, error) {
	var direct bool
	p.spool.locked(func() {
		direct = p.direct
		if !p.spool.finished {
			p.spool.addProgress(string(message))
		}
	})
	if direct && p.client.progress != nil {
		return p.client.progress.Write(message)
	}
	return len(message), nil
}

func (p *producer) write(ctx context.Context, data []byte) error {
	if err := throttle.Yield(ctx); err != nil {
		return err
	}
	if !p.outOfMemory {
		if p.toMemory(data) {
			return nil
		}
		p.outOfMemory = true
		if err := p.bypassIfUnshared(); err != nil {
			return err
		}
	}
	if p.direct {
		_, err := p.client.data.Write(data)
		return err
	}
	for piece := range slices.Chunk(data, maxSegment) {
		if !p.outOfDisk && p.toDisk(piece) {
			continue
		}
		p.outOfDisk = true
		if err := p.writeInLockstep(ctx, piece); err != nil {
			return err
		}
	}
	return nil
}

func (p *producer) toMemory(data []byte) (stored bool) {
	const segmentOverhead = 64
	s := p.spool
	memory := &p.spool.cache.memory
	amount := int64(len(data) + segmentOverhead)
	s.locked(func() {
		stored = s.reserved[memory]+amount <= memory.limit/memoryShares && s.cache.reserve(s, memory, amount)
	})
	if stored && len(data) > 0 {
		copied := segment{data: bytes.Clone(data), size: len(data)}
		s.locked(func() { s.segments = append(s.segments, copied) })
	}
	return stored
}

// bypassIfUnshared sends the rest of a pack straight to its only client, so that it skips the disk.
func (p *producer) bypassIfUnshared() error {
	s := p.spool
	unshared := false
	s.locked(func() {
		unshared = !s.shared
		if unshared {
			s.cache.markOversized(s.key)
			s.evict()
			s.finish(nil)
		}
	})
	if !unshared {
		return nil
	}
	p.release()
	<-p.served
	s.locked(func() { p.direct = true })
	return p.servedErr
}

func (p *producer) toDisk(piece []byte) (stored bool) {
	s := p.spool
	if s.file == nil && !p.openFile() {
		return false
	}
	s.locked(func() { stored = s.cache.reserve(s, &s.cache.disk, int64(len(piece))) })
	if !stored {
		return false
	}
	if _, err := s.file.Write(piece); err != nil {
		return false
	}
	s.locked(func() { s.segments = append(s.segments, segment{offset: p.fileSize, size: len(piece)}) })
	p.fileSize += int64(len(piece))
	return true
}

func (p *producer) openFile() (opened bool) {
	s := p.spool
	s.locked(func() { opened = s.cache.reserve(s, &s.cache.files, 1) })
	if !opened {
		return false
	}
	file, err := os.CreateTemp(s.cache.dir, "fetch-")
	if err != nil {
		return false
	}
	_ = os.Remove(file.Name()) // at worst it is left in a directory of temporary files
	s.locked(func() { s.file = file })
	return true
}
