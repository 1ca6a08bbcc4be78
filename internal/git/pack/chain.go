package pack

import (
	"math"
	"sync"

	"packd/internal/base/lru"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

const (
	baseCacheSize = 64 << 20
	cacheOverhead = 128
)

type entryKey struct {
	serial uint32
	offset int64
}

type cacheKey struct {
	entryKey
	delta bool // the entry's instructions, and not their result
}

func (f *File) resultKey(offset int64) cacheKey {
	return cacheKey{entryKey: entryKey{f.serial, offset}}
}

type inflated struct {
	kind object.Type
	data []byte
}

// baseCache holds inflated objects and deltas for the whole process, so that chains of deltas share their work.
var baseCache = lru.New[cacheKey, inflated](baseCacheSize)

func cacheInflated(key cacheKey, value inflated) {
	baseCache.Add(key, value, int64(len(value.data))+cacheOverhead)
}

func (f *File) deltaKey(offset int64) cacheKey { return cacheKey{entryKey{f.serial, offset}, true} }

// isCachedInPassing picks about one in eight of the deltas that have been applied before. Fresh memory for
// every result in the middle of a chain would cost more than applying a few deltas again.
func (f *File) isCachedInPassing(offset int64) bool {
	if uint64(offset)*0x9e3779b97f4a7c15>>61 != 0 {
		return false
	}
	_, applied := baseCache.Get(f.deltaKey(offset))
	return applied
}

// Buffers take turns to hold the results of deltas that are not cached.
type Buffers [2][]byte

const minBufferSize = 256 << 10

var bufferPool = sync.Pool{New: func() any { return new(Buffers) }}

// NewBuffers returns buffers that may have been used before. Release them.
func NewBuffers() *Buffers { return bufferPool.Get().(*Buffers) }

// Release ends the use of what was read into the buffers.
func (b *Buffers) Release() { bufferPool.Put(b) }

// ReadInto is Read for content that is needed only until the next use of buffers.
func (f *File) ReadInto(buffers *Buffers, offset int64, want object.Type) (object.Type, []byte, error) {
	kind, content, err := f.expandInto(buffers, offset, want, math.MaxInt64)
	return kind, content.Data, err
}

func (b *Buffers) next(size, heapLimit int64) (mapped.Region, error) {
	if size > LargeObject {
		return allocate(size, heapLimit)
	}
	b[0], b[1] = b[1], b[0]
	if int64(cap(b[0])) < size {
		b[0] = make([]byte, max(size+size/4, minBufferSize)) // pages that are never written cost nothing
	}
	b[0] = b[0][:size]
	return mapped.Region{Data: b[0]}, nil
}

// expand follows an entry's deltas down to a full or cached object, and applies them on the way back.
// Content larger than heapLimit goes to scratch space, which the caller releases.
func (f *File) expand(offset int64, want object.Type, heapLimit int64) (object.Type, mapped.Region, error) {
	return f.expandInto(nil, offset, want, heapLimit)
}

// expandInto may leave the result in buffers, unless they are nil.
func (f *File) expandInto(buffers *Buffers, offset int64, want object.Type, heapLimit int64) (kind object.Type, content mapped.Region, err error) {
	var space [8]Entry
	chain := space[:0]
	for {
		if hit, ok := baseCache.Get(f.resultKey(offset)); ok {
			kind, content.Data = hit.kind, hit.data
			break
		}
		entry, err := f.step(&offset, len(chain))
		if err != nil {
			return 0, content, err
		}
		chain = append(chain, entry)
		if !entry.Kind.IsDelta() {
			kind = object.Type(entry.Kind)
			break
		}
	}
	if want != AnyType && kind != want {
		return kind, mapped.Region{}, nil
	}
	if len(chain) > 0 {
		content, err = f.applyChain(buffers, chain, kind, content, heapLimit)
	}
	return kind, content, f.wrap(err)
}

// applyChain expands entries from the last to the first, starting from content if the last is a delta.
func (f *File) applyChain(buffers *Buffers, chain []Entry, kind object.Type, content mapped.Region, heapLimit int64) (mapped.Region, error) {
	cacheResult := buffers == nil
	if cacheResult {
		buffers = NewBuffers()
		defer buffers.Release()
	}
	for i := len(chain) - 1; i >= 0; i-- {
		e := &chain[i]
		limit := int64(LargeObject)
		if i == 0 {
			limit = heapLimit
		}
		passing := (i > 0 || !cacheResult) && e.Kind.IsDelta() && !f.isCachedInPassing(e.Offset)
		var next mapped.Region
		var err error
		if passing {
			next, err = f.applyEntry(e, content.Data, func(size int64) (mapped.Region, error) { return buffers.next(size, limit) }, true)
		} else {
			next, err = f.expandEntry(e, content.Data, limit)
		}
		content.Release()
		content = next
		if err != nil {
			content.Release()
			return content, err
		}
		if content.OnHeap() && !passing {
			cacheInflated(f.resultKey(e.Offset), inflated{kind, content.Data})
		}
	}
	return content, nil
}

func (f *File) expandEntry(e *Entry, base []byte, heapLimit int64) (mapped.Region, error) {
	if !e.Kind.IsDelta() {
		return f.inflate(e, heapLimit)
	}
	return f.applyEntry(e, base, func(size int64) (mapped.Region, error) { return allocate(size, heapLimit) }, false)
}

// applyEntry applies a delta to base. With keep it caches the instructions.
func (f *File) applyEntry(e *Entry, base []byte, space func(int64) (mapped.Region, error), keep bool) (mapped.Region, error) {
	key := f.deltaKey(e.Offset)
	if hit, ok := baseCache.Get(key); ok {
		return applyDelta(hit.data, base, space)
	}
	instructions, err := f.inflate(e, LargeObject)
	defer instructions.Release()
	if err != nil {
		return mapped.Region{}, err
	}
	if keep && instructions.OnHeap() {
		cacheInflated(key, inflated{data: instructions.Data})
	}
	return applyDelta(instructions.Data, base, space)
}

func (f *File) inflate(e *Entry, heapLimit int64) (mapped.Region, error) {
	data, err := allocate(e.Size, heapLimit)
	if err != nil {
		return data, err
	}
	z := inflaters.Get().(*inflater)
	defer inflaters.Put(z)
	return data, z.fill(data.Data, f.entries[e.DataOffset:])
}
