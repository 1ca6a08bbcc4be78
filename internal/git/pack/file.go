package pack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

var serials atomic.Uint32

// File is a stored pack with its index. It is safe for concurrent use. Its methods touch mapped
// memory, so callers run under mapped.Guard and hold a reference.
type File struct {
	stem        string
	serial      uint32
	info        os.FileInfo
	pack, index mapped.Region
	entries     []byte // the pack without its checksum
	idx         *idx
	references  atomic.Int32

	layoutMu sync.Mutex
	layout   atomic.Pointer[Layout]
}

// Open opens stem.pack and stem.idx, with one reference.
func Open(stem string, format object.Format) (*File, error) {
	f := &File{stem: stem, serial: serials.Add(1)}
	f.references.Store(1)
	if err := f.load(format); err != nil {
		f.Release()
		return nil, f.wrap(err)
	}
	return f, nil
}

func (f *File) load(format object.Format) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	if f.index, _, err = mapped.Open(f.stem + ".idx"); err != nil {
		return err
	}
	if f.pack, f.info, err = mapped.Open(f.stem + ".pack"); err != nil {
		return err
	}
	return f.parse(format)
}

func (f *File) parse(format object.Format) (err error) {
	if f.idx, err = parseIdx(f.index.Data, format); err != nil {
		return err
	}
	header, err := parseHeader(f.pack.Data)
	if err != nil {
		return err
	}
	end := len(f.pack.Data) - format.Size()
	if end < HeaderSize || header.Count != f.idx.count || !bytes.Equal(f.pack.Data[end:], f.idx.packChecksum) {
		return corrupt("it is truncated, or does not match its index")
	}
	f.entries = f.pack.Data[:end:end]
	return nil
}

// DiskUsage is the size of the pack and its index.
func (f *File) DiskUsage() limits.Bytes { return limits.Bytes(len(f.pack.Data) + len(f.index.Data)) }

func (f *File) wrap(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = corrupt("an entry is cut short")
	}
	return fmt.Errorf("%s: %w", f.Name(), err)
}

// Retain adds a reference.
func (f *File) Retain() *File {
	f.references.Add(1)
	return f
}

// Release drops a reference, and unmaps the files with the last.
func (f *File) Release() {
	if f.references.Add(-1) == 0 {
		f.pack.Release()
		f.index.Release()
	}
}

// Stem is the pack's path without its extension.
func (f *File) Stem() string { return f.stem }

// Name is the last element of Stem.
func (f *File) Name() string { return filepath.Base(f.stem) }

// Serial distinguishes this File from every other that the process has opened. It is never zero.
func (f *File) Serial() uint32 { return f.serial }

// Info describes the pack file as it was when opened.
func (f *File) Info() os.FileInfo { return f.info }

// Checksum is a pack's trailer, filled up with zeros.
type Checksum [32]byte

// Checksum names the pack's content.
func (f *File) Checksum() (sum Checksum) {
	copy(sum[:], f.idx.packChecksum)
	return sum
}

// Count is the number of objects.
func (f *File) Count() int { return int(f.idx.count) }

// Find returns the offset of an object's entry.
func (f *File) Find(id object.ID) (offset int64, ok bool) {
	row, ok := f.idx.find(id)
	if !ok {
		return 0, false
	}
	return f.idx.offset(row), true
}

// Row returns an object's place in the order of ids.
func (f *File) Row(id object.ID) (row int, ok bool) {
	found, ok := f.idx.find(id)
	return int(found), ok
}

// ID names the object at a row.
func (f *File) ID(row int) object.ID { return f.idx.id(uint32(row)) }

// EntryAt reads the header of the entry at offset.
func (f *File) EntryAt(offset int64) (Entry, error) {
	if offset < HeaderSize || offset >= int64(len(f.entries)) {
		return Entry{}, f.wrap(corrupt("offset %d is out of bounds", offset))
	}
	entry, err := parseEntry(f.entries[offset:], offset, f.idx.format)
	if err == nil && entry.Size/maxInflation > int64(len(f.entries))-offset {
		err = corrupt("the entry at offset %d claims an impossible size", offset)
	}
	return entry, f.wrap(err)
}

// baseOf returns the offset of a delta's base. Stored packs are never thin.
func (f *File) baseOf(e *Entry) (int64, error) {
	if e.Kind == OffsetDelta {
		return e.BaseOffset, nil
	}
	offset, ok := f.Find(e.BaseID)
	if !ok {
		return 0, f.wrap(corrupt("the delta base %s is not in it", e.BaseID))
	}
	return offset, nil
}

// Bytes borrows the stored bytes between two offsets.
func (f *File) Bytes(from, to int64) []byte { return f.entries[from:to] }

// Mapped reports whether the pack is read from its file rather than from a copy.
func (f *File) Mapped() bool { return !f.pack.OnHeap() }
