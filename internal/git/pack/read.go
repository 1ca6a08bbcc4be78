package pack

import (
	"bytes"
	"io"
	"math"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/delta"
	"packd/internal/git/object"
)

// LargeObject is the size above which content is streamed, or kept in scratch files, not on the heap.
const LargeObject = 16 << 20

// AnyType makes Read accept an object of any type.
const AnyType object.Type = 0

// Read returns the object at offset, or only its type if that is not want. The bytes may be shared.
func (f *File) Read(offset int64, want object.Type) (object.Type, []byte, error) {
	kind, content, err := f.expand(offset, want, math.MaxInt64)
	return kind, content.Data, err
}

// step reads the entry at *offset and, if it is a delta, moves *offset to its base.
func (f *File) step(offset *int64, depth int) (Entry, error) {
	if depth > f.Count() {
		return Entry{}, f.wrap(corrupt("its deltas form a cycle"))
	}
	entry, err := f.EntryAt(*offset)
	if err == nil && entry.Kind.IsDelta() {
		*offset, err = f.baseOf(&entry)
	}
	return entry, err
}

func allocate(size, heapLimit int64) (mapped.Region, error) {
	if size > heapLimit {
		return mapped.Scratch("", size)
	}
	return mapped.Region{Data: make([]byte, size)}, nil
}

// applyDelta checks a delta that claims a large result before it asks for the space.
func applyDelta(instructions, base []byte, space func(int64) (mapped.Region, error)) (result mapped.Region, err error) {
	d, err := delta.Parse(instructions)
	if err == nil && d.ResultSize > 2*int64(len(base)+len(instructions)) {
		err = d.Check(base)
	}
	if err != nil {
		return result, corrupt("%v", err)
	}
	if result, err = space(d.ResultSize); err != nil {
		return result, err
	}
	if err := d.Apply(result.Data, base); err != nil {
		return result, corrupt("%v", err)
	}
	return result, nil
}

// Stat returns the type and size of the object at offset.
func (f *File) Stat(offset int64) (object.Type, int64, error) {
	if hit, ok := baseCache.Get(f.resultKey(offset)); ok {
		return hit.kind, int64(len(hit.data)), nil
	}
	entry, err := f.EntryAt(offset)
	if err != nil || !entry.Kind.IsDelta() {
		return object.Type(entry.Kind), entry.Size, err
	}
	size, err := f.resultSize(&entry)
	if err != nil {
		return 0, 0, f.wrap(err)
	}
	kind, err := f.Type(offset)
	return kind, size, err
}

// Type returns the type of the object at offset, inflating nothing.
func (f *File) Type(offset int64) (object.Type, error) {
	for depth := 0; ; depth++ {
		entry, err := f.step(&offset, depth)
		if err != nil || !entry.Kind.IsDelta() {
			return object.Type(entry.Kind), err
		}
	}
}

func (f *File) resultSize(e *Entry) (int64, error) {
	z := inflaters.Get().(*inflater)
	defer inflaters.Put(z)
	if err := z.startBytes(f.entries[e.DataOffset:], e.Size); err != nil {
		return 0, err
	}
	return z.readResultSize(make([]byte, delta.MaxHeaderSize))
}

// readResultSize reads the start of a delta, by way of buf.
func (z *inflater) readResultSize(buf []byte) (int64, error) {
	buf = buf[:min(z.left, delta.MaxHeaderSize)]
	if _, err := io.ReadFull(z, buf); err != nil {
		return 0, err
	}
	d, err := delta.Parse(buf)
	if err != nil {
		return 0, corrupt("%v", err)
	}
	return d.ResultSize, nil
}

// Stream reads the object at offset without putting a large one on the heap. The reader calls
// mapped.Guard itself, and holds its own reference.
func (f *File) Stream(offset int64) (object.Type, int64, io.ReadCloser, error) {
	entry, err := f.EntryAt(offset)
	if err != nil {
		return 0, 0, nil, err
	}
	if entry.isStreamed() {
		z := new(inflater)
		if err := z.startBytes(f.entries[entry.DataOffset:], entry.Size); err != nil {
			return 0, 0, nil, f.wrap(err)
		}
		return object.Type(entry.Kind), entry.Size, &guardedReader{z, f.Retain().Release}, nil
	}
	kind, content, err := f.expand(offset, AnyType, LargeObject)
	if err != nil {
		return 0, 0, nil, err
	}
	return kind, int64(len(content.Data)), &guardedReader{bytes.NewReader(content.Data), content.Release}, nil
}

func (e *Entry) isStreamed() bool { return !e.Kind.IsDelta() && e.Size > 1<<20 }

// InflaterMemory is what a stream holds that inflates as it is read.
const InflaterMemory = 64 * limits.KiB

// StreamMemory is the most that Stream takes for the object at offset, scratch space included.
func (f *File) StreamMemory(offset int64) (limits.Bytes, error) {
	entry, err := f.EntryAt(offset)
	switch {
	case err != nil || entry.isStreamed():
		return InflaterMemory, err
	case !entry.Kind.IsDelta():
		return limits.Bytes(entry.Size), nil
	}
	size, err := f.resultSize(&entry)
	return 2 * limits.Bytes(size), err // with its base
}

type guardedReader struct {
	source  io.Reader
	release func()
}

func (r *guardedReader) Read(buf []byte) (n int, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	if r.source == nil {
		return 0, io.ErrClosedPipe
	}
	return r.source.Read(buf)
}

func (r *guardedReader) Close() error {
	if r.source != nil {
		r.source = nil
		r.release()
	}
	return nil
}
