package pack

import (
	"context"
	"errors"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/delta"
	"packd/internal/git/object"
)

// Expander reads many related objects for one goroutine. Unlike [File.Read], it does not expand the
// objects on the way to the wanted one, and caches each as a delta on the start of its chain.
type Expander struct {
	memory *throttle.Reservation
	// An object that is used moves to recent. Once that has reached its size, older is dropped.
	recent, older  map[entryKey]*version
	generation     int
	used, halfSize limits.Bytes

	z        inflater
	inflated []byte
	composed delta.Composed
	chain    []Entry
}

type version struct {
	delta.Composed
	kind object.Type
	base *firstBase
}

// firstBase stands for the content that several versions share, which counts once in each generation.
type firstBase struct{ size, generation int }

const (
	// MaxExpanded is the size of the largest object that an Expander reads.
	MaxExpanded = 512 << 10
	// MinExpanderSize is the least memory that an Expander is of use with.
	MinExpanderSize = 16 * MaxExpanded
	// expanderBuffers covers the buffers of an Expander and of its user, at their largest.
	expanderBuffers = 16 * MaxExpanded
	versionOverhead = 192
)

var errDeclined = errors.New("the object is too large, or of another type")

// NewExpander returns an Expander with a cache of the given size, or nil if that memory is not free. Close it.
func NewExpander(ctx context.Context, size limits.Bytes) *Expander {
	memory := throttle.NewReservation(ctx)
	if !memory.TryAdd(size + expanderBuffers) {
		return nil
	}
	return &Expander{memory: memory, halfSize: size / 2, generation: 1, recent: map[entryKey]*version{}, older: map[entryKey]*version{}}
}

// Close gives back the Expander's memory.
func (x *Expander) Close() { x.memory.Release() }

// Append appends the content of an object of the wanted type to dst.
// If ok is false, [File.Read] reads the object or says what is wrong.
func (x *Expander) Append(dst []byte, f *File, offset int64, want object.Type) (content []byte, ok bool) {
	v, err := x.expand(f, offset, want)
	if err != nil {
		return dst, false
	}
	return v.AppendResult(dst), true
}

func (x *Expander) expand(f *File, offset int64, want object.Type) (v *version, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	var kind object.Type
	for x.chain = x.chain[:0]; kind == 0; {
		if v = x.find(entryKey{f.serial, offset}); v != nil {
			kind = v.kind
			break
		}
		entry, err := f.step(&offset, len(x.chain))
		if err != nil {
			return nil, err
		}
		if entry.Size > MaxExpanded {
			return nil, errDeclined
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
		if v, err = x.expandEntry(f, &x.chain[i], v); err != nil {
			return nil, err
		}
		x.remember(entryKey{f.serial, x.chain[i].Offset}, v)
	}
	return v, nil
}

func (x *Expander) find(key entryKey) *version {
	v := x.recent[key]
	if v == nil {
		if v = x.older[key]; v != nil {
			x.remember(key, v)
		}
	}
	return v
}

func (x *Expander) remember(key entryKey, v *version) {
	if x.used >= x.halfSize {
		x.recent, x.older = x.older, x.recent
		clear(x.recent)
		x.generation++
		x.used = 0
	}
	x.recent[key] = v
	x.used += limits.Bytes(v.OwnSize() + versionOverhead)
	if v.base.generation != x.generation {
		v.base.generation = x.generation
		x.used += limits.Bytes(v.base.size)
	}
}

func wholeVersion(kind object.Type, content []byte) *version {
	return &version{delta.Whole(content), kind, &firstBase{size: cap(content)}}
}

func (x *Expander) expandEntry(f *File, e *Entry, base *version) (*version, error) {
	if !e.Kind.IsDelta() {
		content := make([]byte, e.Size)
		return wholeVersion(object.Type(e.Kind), content), x.z.fill(content, f.entries[e.DataOffset:])
	}
	x.inflated = slices.Grow(x.inflated[:0], int(e.Size))[:e.Size]
	if err := x.z.fill(x.inflated, f.entries[e.DataOffset:]); err != nil {
		return nil, err
	}
	d, err := delta.Parse(x.inflated)
	if err != nil || d.ResultSize > MaxExpanded {
		return nil, errDeclined
	}
	if err := x.composed.Compose(d, &base.Composed); err != nil {
		return nil, err
	}
	if x.composed.OwnSize() > x.composed.Size()/4 { // little is left to share
		return wholeVersion(base.kind, x.composed.AppendResult(nil)), nil
	}
	return &version{x.composed.Clone(), base.kind, base.base}, nil
}
