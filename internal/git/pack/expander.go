package pack

import (
	"context"
	"errors"
	"maps"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// Expander reads many related objects for one goroutine. Unlike [File.Read], it caches them in a
// ring of its own, where the newest overwrites the oldest, so it makes no garbage and takes no lock.
type Expander struct {
	memory *throttle.Reservation
	ring   []byte
	end    int64 // counts all bytes that the ring has been advanced by
	cached map[entryKey]ringSlot
	z      inflater
	delta  []byte
	chain  []Entry
}

type ringSlot struct {
	start int64 // as Expander.end counts
	size  int32
	kind  object.Type
}

const (
	// MaxExpanded is the size of the largest object that an Expander reads.
	MaxExpanded = 512 << 10
	// MinExpanderSize is the least memory that an Expander is of use with.
	MinExpanderSize = 16 * MaxExpanded
	// bytesPerSlot is how much of the ring there is for each entry of the map.
	bytesPerSlot = 512
)

var errDeclined = errors.New("the object is too large, or of another type")

// NewExpander returns an Expander with a ring of the given size, or nil if that memory is not free. Close it.
func NewExpander(ctx context.Context, size limits.Bytes) *Expander {
	memory := throttle.NewReservation(ctx)
	if !memory.TryAdd(size + size/4 + MaxExpanded + InflaterMemory) {
		return nil
	}
	return &Expander{memory: memory, ring: make([]byte, size), cached: map[entryKey]ringSlot{}}
}

// Close gives back the Expander's memory.
func (x *Expander) Close() { x.memory.Release() }

// Read returns the content of an object of the wanted type, which is valid until the next call.
// If ok is false, [File.Read] reads the object or says what is wrong.
func (x *Expander) Read(f *File, offset int64, want object.Type) (content []byte, ok bool) {
	content, err := x.expand(f, offset, want)
	return content, err == nil
}

func (x *Expander) expand(f *File, offset int64, want object.Type) (content []byte, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	var kind object.Type
	for x.chain = x.chain[:0]; kind == 0; {
		if content, kind = x.find(entryKey{f.serial, offset}); kind != 0 {
			break
		}
		entry, err := f.step(&offset, len(x.chain))
		if err != nil {
			return nil, err
		}
		x.chain = append(x.chain, entry)
		if !entry.Kind.IsDelta() {
			kind = object.Type(entry.Kind)
		}
	}
	if kind != want {
		return nil, errDeclined
	}
	for i := len(x.chain) - 1; i >= 0; i-- {
		if content, err = x.expandEntry(f, &x.chain[i], content); err != nil {
			return nil, err
		}
		x.remember(entryKey{f.serial, x.chain[i].Offset}, kind, len(content))
	}
	return content, nil
}

// find returns cached content that the next allocation leaves whole, or else no type.
func (x *Expander) find(key entryKey) ([]byte, object.Type) {
	slot, ok := x.cached[key]
	if !ok || x.isStale(slot) {
		return nil, 0
	}
	content := x.ring[slot.start%int64(len(x.ring)):][:slot.size]
	if x.end-slot.start > int64(len(x.ring)/2) { // what is in use moves on, ahead of the overwriting
		content = append(x.allocate(len(content))[:0], content...)
		x.remember(key, slot.kind, len(content))
	}
	return content, slot.kind
}

// isStale leaves a margin for one allocation, which may first skip the end of the ring.
func (x *Expander) isStale(slot ringSlot) bool {
	return x.end-slot.start > int64(len(x.ring)-2*MaxExpanded)
}

func (x *Expander) allocate(size int) []byte {
	at := int(x.end % int64(len(x.ring)))
	if left := len(x.ring) - at; size > left {
		x.end += int64(left)
		at = 0
	}
	x.end += int64(size)
	return x.ring[at : at+size : at+size]
}

// remember caches the last allocation.
func (x *Expander) remember(key entryKey, kind object.Type, size int) {
	if limit := len(x.ring) / bytesPerSlot; len(x.cached) >= limit {
		maps.DeleteFunc(x.cached, func(_ entryKey, slot ringSlot) bool { return x.isStale(slot) })
		if len(x.cached) >= limit*3/4 {
			clear(x.cached)
		}
	}
	x.cached[key] = ringSlot{x.end - int64(size), int32(size), kind}
}

func (x *Expander) expandEntry(f *File, e *Entry, base []byte) ([]byte, error) {
	if e.Size > MaxExpanded {
		return nil, errDeclined
	}
	if !e.Kind.IsDelta() {
		content := x.allocate(int(e.Size))
		return content, x.z.fill(content, f.entries[e.DataOffset:])
	}
	x.delta = slices.Grow(x.delta[:0], int(e.Size))[:e.Size]
	if err := x.z.fill(x.delta, f.entries[e.DataOffset:]); err != nil {
		return nil, err
	}
	result, err := applyDelta(x.delta, base, func(size int64) (mapped.Region, error) {
		if size > MaxExpanded {
			return mapped.Region{}, errDeclined
		}
		return mapped.Region{Data: x.allocate(int(size))}, nil
	})
	return result.Data, err
}
