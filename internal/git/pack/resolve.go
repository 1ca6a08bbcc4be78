package pack

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// entryNum counts the entries of an incoming pack from 1, so that 0 means none.
type entryNum uint32

type receivedEntry struct {
	idxRow
	kind     Kind
	wanted   bool // it, or a delta that is built on it, is not resolved yet
	kept     keptAt
	child    entryNum // the first offset delta on this entry
	sibling  entryNum // the next delta on the same base
	thinBase entryNum // if its chain ends at a thin base: that base's number in resolver.thinBases
	claimed  uint32   // atomic: a base may be found twice, in the pack and outside it
}

func (e *receivedEntry) isResolved() bool { return e.object != 0 }

// resolver finds the id of every entry, walking each tree of deltas from its root.
type resolver struct {
	*Ingester
	entries     []byte
	end         int64
	inflated    limits.Bytes
	objects     []receivedEntry
	skipped     entryNum // the entries before objects, in a segment
	kept        keptData
	keptSize    int
	refChildren map[object.ID]entryNum
	thinBases   []object.ID
	done        atomic.Int64
}

func (r *resolver) at(n entryNum) *receivedEntry { return &r.objects[n-1-r.skipped] }

// scanEntries notes where each entry lies.
func (r *resolver) scanEntries(ctx context.Context, scanner *Scanner, count int) (err error) {
	early := &earlyResolver{resolver: r, ctx: ctx}
	defer func() { err = cmp.Or(err, early.stop()) }()
	memory := throttle.NewReservation(ctx) // lasts as long as the request, which goes on to check these objects
	for range count {
		if err := memory.Add(ctx, receivedMemory); err != nil {
			return err
		}
		if n := len(r.objects); n == cap(r.objects) {
			r.objects = slices.Grow(r.objects, min(max(n, 16), count-n))
		}
		if err := r.scanEntry(scanner, early); err != nil {
			return err
		}
	}
	return nil
}

func (r *resolver) scanEntry(scanner *Scanner, early *earlyResolver) error {
	entry, err := scanner.entryHeader()
	if err != nil {
		return err
	}
	if err := r.checkLimits(entry.Kind, entry.Size); err != nil {
		return err
	}
	data := early.space(&entry)
	if data == nil && entry.Size <= maxKeptDelta {
		data = scanner.discard[:entry.Size]
	}
	size, err := scanner.entryData(&entry, data)
	if err == nil && entry.Kind.IsDelta() {
		err = r.checkLimits(entry.Kind, size)
	}
	if err == nil {
		err = r.add(&entry)
	}
	if err != nil {
		return err
	}
	early.scanned(size)
	if entry.Kind.IsDelta() && data != nil {
		r.keepDelta(data)
	}
	return nil
}

func (r *resolver) add(e *Entry) error {
	entry := receivedEntry{idxRow: idxRow{offset: e.Offset}, kind: e.Kind}
	self := entryNum(len(r.objects) + 1)
	switch e.Kind {
	case OffsetDelta:
		base, ok := r.search(e.BaseOffset)
		if !ok {
			return corrupt("the delta at offset %d has no entry for a base", e.Offset)
		}
		entry.sibling = base.child
		base.child = self
	case RefDelta:
		entry.sibling = r.refChildren[e.BaseID]
		r.refChildren[e.BaseID] = self
	}
	r.objects = append(r.objects, entry)
	return nil
}

func (r *resolver) search(offset int64) (*receivedEntry, bool) {
	// A base is mostly close before its delta, where the entries are still in the processor's cache.
	low, high := len(r.objects), len(r.objects)
	for step := 4; low > 0; step *= 4 {
		low = max(low-step, 0)
		if r.objects[low].offset <= offset {
			break
		}
		high = low
	}
	for low < high {
		middle := (low + high) / 2
		switch cmp.Compare(r.objects[middle].offset, offset) {
		case 0:
			return &r.objects[middle], true
		case -1:
			low = middle + 1
		default:
			high = middle
		}
	}
	return nil, false
}

// markWanted finds the entries that are still to be expanded. An offset delta comes after its base.
func (r *resolver) markWanted() {
	for i := len(r.objects) - 1; i >= 0; i-- {
		entry := &r.objects[i]
		entry.wanted = !entry.isResolved() || r.refChildren[entry.id] != 0
		for n := entry.child; n != 0 && !entry.wanted; n = r.at(n).sibling {
			entry.wanted = r.at(n).wanted
		}
	}
}

func (r *resolver) resolve(ctx context.Context, checksum []byte) error {
	defer func() { r.kept = keptData{} }()
	r.markWanted()
	err := r.onAllCores(ctx, len(r.objects)+1, func(w *worker, i int) error {
		if i == 0 {
			r.noteCRCs()
			return r.verifyChecksum(checksum)
		}
		return w.resolveRoot(entryNum(i))
	})
	if err != nil {
		return err
	}
	if r.Base != nil {
		for id, child := range r.refChildren {
			if r.at(child).claimed == 0 {
				r.thinBases = append(r.thinBases, id)
			}
		}
		slices.SortFunc(r.thinBases, object.ID.Compare)
		if err := r.onAllCores(ctx, len(r.thinBases), (*worker).resolveThin); err != nil {
			return err
		}
	}
	if left := len(r.objects) - int(r.done.Load()); left > 0 {
		return fmt.Errorf("pack has %d unresolved deltas: their bases are missing, or form a cycle", left)
	}
	return nil
}

// Below this inflated size, starting more goroutines costs more than it saves.
const minParallelSize = 512 * limits.KiB

func (r *resolver) workerCount() int { return cmp.Or(r.Workers, runtime.GOMAXPROCS(0)) }

func (r *resolver) onAllCores(ctx context.Context, count int, job func(*worker, int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	run := func() error {
		return r.runWorker(ctx, func(w *worker) (err error) {
			for err == nil {
				i := int(next.Add(1) - 1)
				if i >= count {
					break
				}
				err = job(w, i)
			}
			return err
		})
	}
	if count <= 1 || r.inflated < minParallelSize {
		return run()
	}
	for range min(count, r.workerCount()) {
		group.Go(run)
	}
	return group.Wait()
}

// noteCRCs computes the checksum of each entry's bytes.
func (r *resolver) noteCRCs() {
	for i := range r.objects {
		entry := &r.objects[i]
		end := r.end
		if i+1 < len(r.objects) {
			end = r.objects[i+1].offset
		}
		for step := range slices.Chunk(r.entries[entry.offset:end], 1<<20) {
			entry.crc = crc32.Update(entry.crc, crc32.IEEETable, step)
		}
	}
}
