package pack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/delta"
	"packd/internal/git/object"
)

// workerBudget bounds the content that one worker keeps on the heap.
const workerBudget = 48 << 20

// worker expands trees of deltas, on one goroutine.
type worker struct {
	*resolver
	ctx         context.Context
	hasher      *object.Hasher
	pair        *object.PairHasher // nil if each id is needed at once
	hashing     [2]*expanded       // by place in pair
	z           *inflater
	freeBuffers [][]byte
	onHeap      int64
	memory      *throttle.Reservation // the most that has been on the heap
	thinBase    entryNum
}

// Below this inflated size, a PairHasher's memory costs more than it saves.
const minPairedSize = minSegment

func (r *resolver) runWorker(ctx context.Context, work func(*worker) error) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	w := &worker{resolver: r, ctx: ctx, hasher: r.Format.NewHasher(), z: inflaters.Get().(*inflater), memory: throttle.NewReservation(ctx)}
	defer w.memory.Release()
	defer inflaters.Put(w.z)
	// A delta that names its base by id can be found only once that is known.
	if r.inflated >= minPairedSize && len(r.refChildren) == 0 {
		w.pair = r.Format.NewPairHasher()
	}
	err = work(w)
	for err == nil && w.pair != nil && !w.pair.Empty() {
		err = w.finishOneOfPair()
	}
	return err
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

// release says that no more deltas need an object. It may be called twice.
func (w *worker) release(content *expanded) {
	content.released = true
	if !slices.Contains(w.hashing[:], content) {
		w.free(&content.region)
		content.data = nil
	}
}

func (w *worker) header(entry *receivedEntry) (Entry, error) {
	return parseEntry(w.entries[entry.offset:], entry.offset, w.Format)
}

// inflate returns an entry's data, and the region to free for it, which is empty if the data was kept.
func (w *worker) inflate(entry *receivedEntry) ([]byte, mapped.Region, error) {
	if entry.kept != 0 {
		return w.kept.at(entry.kept), mapped.Region{}, nil
	}
	header, err := w.header(entry)
	if err != nil {
		return nil, mapped.Region{}, err
	}
	region, err := w.alloc(header.Size)
	if err == nil {
		err = w.z.fill(region.Data, w.entries[header.DataOffset:])
	}
	return region.Data, region, err
}

// resolveRoot resolves a whole object and all that is built on it. It skips any other entry.
func (w *worker) resolveRoot(n entryNum) (err error) {
	entry := w.at(n)
	if entry.kind.IsDelta() || !entry.wanted {
		return nil
	}
	content := &expanded{entry: entry, kind: object.Type(entry.kind)}
	if content.kind == object.TypeBlob && entry.kept == 0 {
		if err := w.hashIfLarge(entry); err != nil || entry.isResolved() && entry.child == 0 && w.refChildren[entry.id] == 0 {
			return err
		}
	}
	defer w.release(content)
	if content.data, content.region, err = w.inflate(entry); err != nil {
		return err
	}
	if err := w.hashAndCheck(content, &noBase); err != nil {
		return err
	}
	return w.resolveChildren([2]entryNum{entry.child, w.refChildren[entry.id]}, content, 1)
}

// hashIfLarge resolves a large blob without holding it.
func (w *worker) hashIfLarge(entry *receivedEntry) error {
	header, err := w.header(entry)
	if err != nil || header.Size <= LargeObject {
		return err
	}
	if err := w.z.startBytes(w.entries[header.DataOffset:], header.Size); err != nil {
		return err
	}
	w.hasher.Start(object.TypeBlob, header.Size)
	if _, err := io.Copy(w.hasher, w.z); err != nil {
		return err
	}
	id, err := w.hasher.ID()
	if err != nil {
		return err
	}
	return w.finish(entry, id, object.TypeBlob)
}

// expanded is an object while deltas on it remain.
type expanded struct {
	entry       *receivedEntry // nil for a thin base
	released    bool
	data        []byte
	region      mapped.Region
	kind        object.Type
	checkpoints object.Checkpoints
}

// maxCheckpointed bounds the memory of the hash checkpoints along a chain of deltas.
const maxCheckpointed = 256 << 10

var noBase expanded

// hashAndCheck resolves an entry, unless that was done early. With a pair, it may finish another entry and leave this one for later.
func (w *worker) hashAndCheck(content, base *expanded) error {
	switch {
	case content.entry.isResolved():
		return throttle.Yield(w.ctx)
	case w.pair == nil || !content.region.OnHeap():
		id, err := w.hash(content, base)
		if err != nil {
			return err
		}
		return w.check(content, id)
	}
	w.hashing[w.pair.Add(content.kind, content.data)] = content
	if w.pair.Full() {
		return w.finishOneOfPair()
	}
	return nil
}

func (w *worker) finishOneOfPair() error {
	place, id, err := w.pair.Next()
	content := w.hashing[place]
	w.hashing[place] = nil
	if content.released {
		defer w.release(content)
	}
	if err != nil {
		return err
	}
	return w.check(content, id)
}

func (w *worker) check(content *expanded, id object.ID) error {
	if content.kind != object.TypeBlob && w.Check != nil {
		if err := w.Check(id, content.kind, content.data); err != nil {
			return err
		}
	}
	return w.finish(content.entry, id, content.kind)
}

func (w *worker) hash(content, base *expanded) (object.ID, error) {
	if content.kind != object.TypeTree || len(content.data) > maxCheckpointed {
		w.hasher.Start(content.kind, int64(len(content.data)))
		hashInChunks(w.hasher, content.data)
		return w.hasher.ID()
	}
	shared := 0
	if len(base.data) == len(content.data) {
		shared = delta.CommonPrefix(base.data, content.data)
	}
	if err := w.hasher.WriteFromCheckpoint(content.kind, content.data, &content.checkpoints, &base.checkpoints, shared); err != nil {
		return object.ID{}, err
	}
	return w.hasher.ID()
}

func (w *worker) finish(entry *receivedEntry, id object.ID, kind object.Type) error {
	entry.id = id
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
	defer w.release(content)
	if content.region, err = w.alloc(size); err != nil {
		return err
	}
	content.data = content.region.Data
	if _, err := io.ReadFull(source, content.data); err != nil {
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
			if !w.at(n).wanted || !atomic.CompareAndSwapUint32(&w.at(n).claimed, 0, 1) {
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
	entry := w.at(n)
	content := &expanded{entry: entry, kind: base.kind}
	defer w.release(content)
	instructions, region, err := w.inflate(entry)
	if err == nil {
		content.region, err = applyDelta(instructions, base.data, func(size int64) (mapped.Region, error) {
			if err := w.checkSize(base.kind, size); err != nil {
				return mapped.Region{}, err
			}
			return w.alloc(size)
		})
		content.data = content.region.Data
	}
	w.free(&region)
	if err == nil {
		err = w.hashAndCheck(content, base)
	}
	if last {
		w.release(base)
	}
	if err != nil {
		return err
	}
	return w.resolveChildren([2]entryNum{entry.child, w.refChildren[entry.id]}, content, depth+1)
}
