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
	// minSegment is the inflated data at which a segment ends, before the next whole object.
	minSegment = 256 << 10
	// maxEarlyExpansion bounds what a segment may expand to for each of its bytes. A pack that is
	// refused later, or whose client stalls, has then cost no more than inflating could.
	maxEarlyExpansion = maxInflation / 2
	// maxEarlyWorkers is about as many as one scan can keep busy.
	maxEarlyWorkers = 8
	// segmentMemory covers a segment's data and its entries.
	segmentMemory     = 2 * keptChunkSize
	maxSegmentEntries = 8192
)

// earlyResolver resolves parts of a pack on other cores while the scan, which needs one, goes on.
// Git writes a file's versions next to one another, so a segment holds whole trees of deltas.
// It never delays the scan: what it has no time for is left to resolver.resolve.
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
	failure  error
}

// start does nothing if there is no core or memory to spare.
func (e *earlyResolver) start() {
	e.ctx, e.cancel = context.WithCancel(e.ctx)
	workers := min(e.workerCount()-1, maxEarlyWorkers)
	segments := workers + 2 // one is being filled, and one waits
	e.memory = throttle.NewReservation(e.ctx)
	if workers == 0 || throttle.IsPaced(e.ctx) || !e.memory.TryAdd(limits.Bytes(segments)*segmentMemory) {
		return
	}
	e.queue = make(chan *segment, segments)
	e.spare = make(chan *segment, segments)
	for range segments {
		s := &segment{}
		s.kept.addChunk(keptChunkSize)
		e.spare <- s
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
	s.kept.chunks[0] = s.kept.chunks[0][:0]
	s.inflated = 0
}

// space returns where the next entry's data is to be inflated, or nil if it is not wanted.
func (e *earlyResolver) space(next *Entry) []byte {
	if e.cancel == nil && e.inflated >= earlyAfter {
		e.start()
	}
	if e.filling == nil {
		return nil
	}
	s := e.filling
	long := len(s.kept.chunks[0]) >= minSegment && !next.Kind.IsDelta()
	if long || !s.kept.fits(next.Size) || len(s.places) == maxSegmentEntries {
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

// scanned notes the size of the object that the last entry yields.
func (e *earlyResolver) scanned(size int64) {
	if e.filling != nil && len(e.filling.places) > 0 {
		e.filling.inflated += limits.Bytes(size)
	}
}

// endSegment hands the segment to a worker, or drops it.
func (e *earlyResolver) endSegment(end int64) {
	s := e.filling
	entries := e.objects[s.skipped:]
	if len(entries) > 0 && len(e.spare) > 0 && s.inflated <= maxEarlyExpansion*limits.Bytes(end-entries[0].offset) {
		options := *e.Ingester
		options.Progress = nil
		s.Ingester = &options
		s.objects = append(s.objects, entries...)
		for i, place := range s.places {
			s.objects[i].kept = place
		}
		e.filling = <-e.spare
		e.collect(e.filling)
		e.queue <- s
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
