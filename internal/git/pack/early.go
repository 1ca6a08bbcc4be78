package pack

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

const (
	// earlyAfter is the inflated size from which a pack is worth a second core.
	earlyAfter = 4 * limits.MiB
	// earlyAfterEntries spares a push of a few large files the memory of segments.
	earlyAfterEntries = 64
	// minSegment is the inflated data at which a segment ends, before the next whole object.
	minSegment = 256 << 10
	// maxEarlyExpansion bounds what a segment may expand to for each of its bytes. A pack that is
	// refused later, or whose client stalls, has then cost no more than inflating could.
	maxEarlyExpansion = maxInflation / 2
	// maxEarlyWorkers is about as many as one scan can keep busy.
	maxEarlyWorkers = 8
	// segmentMemory covers a segment's first chunk of data, and its entries.
	segmentMemory     = 2 * keptChunkSize
	maxSegmentChunks  = 4
	maxSegmentEntries = 8192
)

// earlyResolver resolves parts of a pack while the scan, which can use only one core, goes on.
// Git writes a file's versions next to one another, so a segment holds whole trees of deltas.
// Those are inflated only once. Whatever is built on an earlier segment is left to resolver.resolve.
type earlyResolver struct {
	*resolver
	ctx     context.Context
	cancel  context.CancelFunc // nil until the workers start
	memory  *throttle.Reservation
	workers sync.WaitGroup
	filling *segment
	queue   chan *segment
	spare   chan *segment
	err     error
}

// segment is a run of entries, all of whose data is kept.
type segment struct {
	resolver // its inflated is the size of the objects that the entries yield
	places   []keptAt
	chunks   [][]byte // those of kept and the unused ones, all empty
	failure  error
}

// start does nothing if there is no core or memory to spare.
func (e *earlyResolver) start() {
	e.ctx, e.cancel = context.WithCancel(e.ctx)
	workers := min(e.workerCount(), maxEarlyWorkers)
	segments := workers + 2 // one is being filled, and one waits
	e.memory = throttle.NewReservation(e.ctx)
	if workers == 1 || throttle.IsPaced(e.ctx) || !e.memory.TryAdd(limits.Bytes(segments)*segmentMemory) {
		return
	}
	e.queue = make(chan *segment, segments)
	e.spare = make(chan *segment, segments)
	for range segments {
		e.spare <- &segment{chunks: [][]byte{make([]byte, 0, keptChunkSize)}}
	}
	e.filling = <-e.spare
	e.filling.reset(len(e.objects))
	for range workers {
		e.workers.Go(func() {
			for s := range e.queue {
				s.failure = s.resolveRoots(e.ctx)
				e.spare <- s
			}
		})
	}
}

func (s *segment) reset(skipped int) {
	s.skipped = entryNum(skipped)
	s.objects = s.objects[:0]
	s.places = s.places[:0]
	s.kept.chunks = append(s.kept.chunks[:0], s.chunks[0])
	s.inflated = 0
}

// space returns where the next entry's data is to be inflated, or nil if it is not wanted.
func (e *earlyResolver) space(next *Entry) []byte {
	if e.cancel == nil && e.inflated >= earlyAfter && len(e.objects) >= earlyAfterEntries {
		e.start()
	}
	if e.filling == nil {
		return nil
	}
	s := e.filling
	long := !next.Kind.IsDelta() && (len(s.kept.chunks[0]) >= minSegment || len(s.kept.chunks) > 1)
	if long || len(s.places) == maxSegmentEntries || !e.makeRoom(next.Size) {
		e.endSegment(next.Offset)
		s = e.filling
	}
	if !s.kept.fits(next.Size) {
		s.reset(len(e.objects) + 1)
		return nil
	}
	s.places = append(s.places, s.kept.add(next.Size))
	return s.kept.at(s.places[len(s.places)-1])
}

// makeRoom reports whether the segment can hold so much more data, and gives it another chunk for that.
func (e *earlyResolver) makeRoom(size int64) bool {
	s := e.filling
	if s.kept.fits(size) {
		return true
	}
	used := len(s.kept.chunks)
	if used == maxSegmentChunks || keptPrefix+size >= keptChunkSize {
		return false
	}
	if used == len(s.chunks) {
		if !e.memory.TryAdd(keptChunkSize) {
			return false
		}
		s.chunks = append(s.chunks, make([]byte, 0, keptChunkSize))
	}
	s.kept.chunks = append(s.kept.chunks, s.chunks[used])
	return true
}

// scanned notes the size of the object that the last entry yields.
func (e *earlyResolver) scanned(size int64) {
	if e.filling != nil && len(e.filling.places) > 0 {
		e.filling.inflated += limits.Bytes(size)
	}
}

// endSegment waits until the workers can take the segment, unless it expands too much.
func (e *earlyResolver) endSegment(end int64) {
	s := e.filling
	entries := e.objects[s.skipped:]
	if e.err == nil && len(entries) > 0 && s.inflated <= maxEarlyExpansion*limits.Bytes(end-entries[0].offset) {
		options := *e.Ingester
		options.Progress = nil
		s.Ingester = &options
		s.objects = append(s.objects, entries...)
		for i, place := range s.places {
			s.objects[i].kept = place
		}
		e.queue <- s
		e.filling = <-e.spare
		e.collect(e.filling)
	}
	e.filling.reset(len(e.objects))
}

func (s *segment) resolveRoots(ctx context.Context) error {
	s.markWanted()
	return s.runWorker(ctx, func(w *worker) error {
		for i := range s.objects {
			if err := w.resolveRoot(s.skipped + entryNum(i+1)); err != nil {
				return err
			}
		}
		return nil
	})
}

// collect takes over what a worker found.
func (e *earlyResolver) collect(s *segment) {
	if !errors.Is(s.failure, context.Canceled) {
		e.err = cmp.Or(e.err, s.failure)
	}
	for i := range s.objects {
		if found := &s.objects[i]; found.isResolved() {
			e.objects[int(s.skipped)+i].idxRow = found.idxRow
			e.done.Add(1)
		}
	}
}

// stop interrupts the workers, and returns the first fault that they found.
func (e *earlyResolver) stop() error {
	if e.cancel == nil {
		return nil
	}
	e.cancel()
	if e.filling != nil {
		close(e.queue)
		e.workers.Wait()
		close(e.spare)
		for s := range e.spare {
			e.collect(s)
		}
	}
	e.memory.Release()
	return e.err
}
