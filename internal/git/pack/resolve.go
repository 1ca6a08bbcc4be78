package pack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"runtime"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/delta"
	"packd/internal/git/object"
)

// entryNum counts the entries of an incoming pack from 1, so that 0 means none.
type entryNum uint32

type receivedEntry struct {
	idxRow
	kind     Kind
	child    entryNum // the first offset delta on this entry
	sibling  entryNum // the next delta on the same base
	thinBase entryNum // if its chain ends at a thin base: that base's number in resolver.thinBases
	claimed  uint32   // atomic: a base may be found twice, in the pack and outside it
}

// resolver finds the id of every entry, walking each tree of deltas from its root.
type resolver struct {
	*Ingester
	entries     []byte
	end         int64
	inflated    limits.Bytes
	objects     []receivedEntry
	refChildren map[object.ID]entryNum
	thinBases   []object.ID
	done        atomic.Int64
}

func (r *resolver) at(n entryNum) *receivedEntry { return &r.objects[n-1] }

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
	low, high := 0, len(r.objects)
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

func (r *resolver) resolve(ctx context.Context, checksum []byte) error {
	err := r.onAllCores(ctx, len(r.objects)+1, func(w *worker, i int) error {
		switch {
		case i == 0:
			return r.verifyChecksum(checksum)
		case r.at(entryNum(i)).kind.IsDelta():
			return nil
		}
		return w.resolveWhole(entryNum(i))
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

func (r *resolver) onAllCores(ctx context.Context, count int, job func(*worker, int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	run := func() (err error) {
		defer mapped.Guard(mapped.Arm(), &err)
		w := &worker{resolver: r, ctx: ctx, hasher: r.Format.NewHasher(), z: inflaters.Get().(*inflater), memory: throttle.NewReservation(ctx)}
		defer w.memory.Release()
		defer inflaters.Put(w.z)
		for err == nil {
			i := int(next.Add(1) - 1)
			if i >= count {
				break
			}
			err = job(w, i)
		}
		return err
	}
	if count <= 1 || r.inflated < minParallelSize {
		return run()
	}
	for range min(count, cmp.Or(r.Workers, runtime.GOMAXPROCS(0))) {
		group.Go(run)
	}
	return group.Wait()
}

// workerBudget bounds the content that one worker keeps on the heap.
const workerBudget = 48 << 20

type worker struct {
	*resolver
	ctx         context.Context
	hasher      *object.Hasher
	z           *inflater
	freeBuffers [][]byte
	onHeap      int64
	memory      *throttle.Reservation // the most that has been on the heap
	thinBase    entryNum
}

func (w *worker) alloc(size int64) (mapped.Region, error) {
	if n := len(w.freeBuffers); n > 0 {
		buf := w.freeBuffers[n-1]
		w.freeBuffers = w.freeBuffers[:n-1]
		if int64(cap(buf)) >= size {
			return mapped.Region{Data: buf[:size]}, nil
		}
		w.onHeap -= int64(cap(buf))
	}
	if size > LargeObject || size > 4096 && !w.hasRoom(size) {
		return mapped.Scratch(w.Dir, size)
	}
	buf := make([]byte, size, size+size/8+64)
	w.onHeap += int64(cap(buf))
	return mapped.Region{Data: buf}, nil
}

func (w *worker) hasRoom(size int64) bool {
	total := w.onHeap + size + size/8
	return w.onHeap+size <= workerBudget && w.memory.TryGrow(limits.Bytes(total))
}

func (w *worker) free(region *mapped.Region) {
	if region.OnHeap() && region.Data != nil {
		w.freeBuffers = append(w.freeBuffers, region.Data)
	}
	region.Release()
}

// header rereads an entry's header, and notes the checksum of its bytes.
func (w *worker) header(n entryNum) (Entry, error) {
	entry := w.at(n)
	end := w.end
	if int(n) < len(w.objects) {
		end = w.at(n + 1).offset
	}
	for step := range slices.Chunk(w.entries[entry.offset:end], 1<<20) {
		entry.crc = crc32.Update(entry.crc, crc32.IEEETable, step)
	}
	return parseEntry(w.entries[entry.offset:], entry.offset, w.Format)
}

func (w *worker) inflate(e *Entry) (mapped.Region, error) {
	content, err := w.alloc(e.Size)
	if err == nil {
		err = w.z.fill(content.Data, w.entries[e.DataOffset:])
	}
	return content, err
}

func (w *worker) resolveWhole(n entryNum) error {
	header, err := w.header(n)
	if err != nil {
		return err
	}
	kind := object.Type(header.Kind)
	entry := w.at(n)
	if kind == object.TypeBlob && header.Size > LargeObject {
		if err := w.hashStreaming(entry, &header); err != nil || entry.child == 0 && w.refChildren[entry.id] == 0 {
			return err
		}
	}
	content := &expanded{kind: kind}
	defer w.free(&content.Region)
	if content.Region, err = w.inflate(&header); err == nil && entry.id.IsZero() {
		err = w.hashAndCheck(entry, content, 0)
	}
	if err != nil {
		return err
	}
	return w.resolveChildren([2]entryNum{entry.child, w.refChildren[entry.id]}, content, 1)
}

func (w *worker) hashStreaming(entry *receivedEntry, header *Entry) error {
	if err := w.z.startBytes(w.entries[header.DataOffset:], header.Size); err != nil {
		return err
	}
	w.hasher.Start(object.TypeBlob, header.Size)
	if _, err := io.Copy(w.hasher, w.z); err != nil {
		return err
	}
	return w.finish(entry, object.TypeBlob)
}

// expanded is an object while deltas on it remain.
type expanded struct {
	mapped.Region
	kind        object.Type
	checkpoints object.Checkpoints
}

// maxCheckpointed bounds the memory of the hash checkpoints along a chain of deltas.
const maxCheckpointed = 256 << 10

// hashAndCheck computes an entry's id. The content's checkpoints must be valid for its first shared bytes.
func (w *worker) hashAndCheck(entry *receivedEntry, content *expanded, shared int) (err error) {
	if content.kind == object.TypeTree && len(content.Data) <= maxCheckpointed {
		if content.checkpoints, err = w.hasher.WriteFromCheckpoint(content.kind, content.Data, content.checkpoints, shared); err != nil {
			return err
		}
	} else {
		w.hasher.Start(content.kind, int64(len(content.Data)))
		hashInChunks(w.hasher, content.Data)
	}
	if err := w.finish(entry, content.kind); err != nil || content.kind == object.TypeBlob || w.Check == nil {
		return err
	}
	return w.Check(entry.id, content.kind, content.Data)
}

func (w *worker) finish(entry *receivedEntry, kind object.Type) (err error) {
	if entry.id, err = w.hasher.ID(); err != nil {
		return err
	}
	entry.object = kind
	entry.thinBase = w.thinBase
	if done := int(w.done.Add(1)); w.Progress != nil && (done%256 == 0 || done == len(w.objects)) {
		w.Progress(done, len(w.objects))
	}
	return throttle.Yield(w.ctx)
}

func (w *worker) resolveThin(i int) error {
	id := w.thinBases[i]
	kind, size, source, err := w.Base(id)
	if errors.Is(err, object.ErrMissing) {
		return nil // another delta may yet produce it
	} else if err != nil {
		return err
	}
	defer source.Close()
	content := &expanded{kind: kind}
	defer w.free(&content.Region)
	if content.Region, err = w.alloc(size); err != nil {
		return err
	}
	if _, err := io.ReadFull(source, content.Data); err != nil {
		return fmt.Errorf("reading the delta base %s: %v", id, err) //nolint:errorlint // an unexpected EOF here must not become ErrTruncated
	}
	w.thinBase = entryNum(i + 1)
	return w.resolveChildren([2]entryNum{w.refChildren[id]}, content, 1)
}

// resolveChildren expands two lists of deltas on base. It frees base before it descends into
// the last of them, so that a plain chain holds two objects at a time.
func (w *worker) resolveChildren(lists [2]entryNum, base *expanded, depth int) error {
	for i, n := range lists {
		for ; n != 0; n = w.at(n).sibling {
			if depth > w.Limits.DeltaDepth {
				return limits.Exceeded("delta_depth", "a chain of deltas", w.Limits.DeltaDepth)
			}
			if !atomic.CompareAndSwapUint32(&w.at(n).claimed, 0, 1) {
				continue
			}
			last := w.at(n).sibling == 0 && (i == 1 || lists[1] == 0)
			if err := w.resolveDelta(n, base, depth, last); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *worker) resolveDelta(n entryNum, base *expanded, depth int, last bool) error {
	header, err := w.header(n)
	if err != nil {
		return err
	}
	content := &expanded{kind: base.kind}
	defer w.free(&content.Region)
	instructions, err := w.inflate(&header)
	if err == nil {
		content.Region, err = applyDelta(instructions.Data, base.Data, func(size int64) (mapped.Region, error) {
			if err := w.checkSize(base.kind, size); err != nil {
				return mapped.Region{}, err
			}
			return w.alloc(size)
		})
	}
	shared := 0
	if base.checkpoints != nil && len(base.Data) == len(content.Data) {
		content.checkpoints = base.checkpoints
		shared = delta.CommonPrefix(base.Data, content.Data)
	}
	if last {
		w.free(&base.Region)
	}
	w.free(&instructions)
	entry := w.at(n)
	if err == nil {
		err = w.hashAndCheck(entry, content, shared)
	}
	if err != nil {
		return err
	}
	return w.resolveChildren([2]entryNum{entry.child, w.refChildren[entry.id]}, content, depth+1)
}
