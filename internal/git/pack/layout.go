package pack

import (
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"
	"sync/atomic"

	"packd/internal/git/object"
)

// Position is an entry's place in the order of its pack.
type Position uint32

// NoBase is the base of an entry that is not a delta.
const NoBase Position = math.MaxUint32

// Layout lists a pack's entries in order of offset, like Git's reverse index. Copying them needs it.
type Layout struct {
	file    *File
	offsets []int64 // by position, and then the end of the last entry
	rows    []uint32
	bases   []atomic.Uint32 // zero until the entry is checked, then its base plus two
}

// Layout returns the pack's layout, computing it on first use.
func (f *File) Layout() (*Layout, error) {
	if l := f.layout.Load(); l != nil {
		return l, nil
	}
	f.layoutMu.Lock()
	defer f.layoutMu.Unlock()
	if l := f.layout.Load(); l != nil {
		return l, nil
	}
	n := f.Count()
	l := &Layout{file: f, offsets: make([]int64, n+1), rows: make([]uint32, n), bases: make([]atomic.Uint32, n)}
	if err := l.sortRows(); err != nil {
		return nil, f.wrap(err)
	}
	f.layout.Store(l)
	return l, nil
}

// sortRows distributes the rows into buckets by offset, then sorts each bucket.
func (l *Layout) sortRows() error {
	idx := l.file.idx
	end := int64(len(l.file.entries))
	type placed struct {
		offset int64
		row    uint32
	}
	width := end/int64(len(l.rows)/2+1) + 1
	starts := make([]uint32, end/width+2)
	unsorted := make([]int64, len(l.rows))
	for row := range idx.count {
		offset := idx.offset(row)
		if offset < HeaderSize || offset >= end {
			return corrupt("its index has an offset out of bounds")
		}
		unsorted[row] = offset
		starts[offset/width+1]++
	}
	for i := 1; i < len(starts); i++ {
		starts[i] += starts[i-1]
	}
	sorted := make([]placed, len(l.rows))
	for row, offset := range unsorted {
		sorted[starts[offset/width]] = placed{offset, uint32(row)}
		starts[offset/width]++
	}
	from := uint32(0)
	for _, to := range starts[:len(starts)-1] {
		slices.SortFunc(sorted[from:to], func(a, b placed) int { return cmp.Compare(a.offset, b.offset) })
		from = to
	}
	for at, entry := range sorted {
		l.offsets[at], l.rows[at] = entry.offset, entry.row
	}
	l.offsets[len(sorted)] = end
	return nil
}

// Offset is where an entry begins. The position after the last gives the end of the entries.
func (l *Layout) Offset(at Position) int64 { return l.offsets[at] }

// ID names the object at a position.
func (l *Layout) ID(at Position) object.ID { return l.file.idx.id(l.rows[at]) }

// Position finds the entry that begins at offset.
func (l *Layout) Position(offset int64) (Position, error) {
	at, ok := slices.BinarySearch(l.offsets[:len(l.rows)], offset)
	if !ok {
		return 0, l.file.wrap(corrupt("no entry begins at offset %d", offset))
	}
	return Position(at), nil
}

// Base returns the position of an entry's delta base, or NoBase. The first call for an entry
// checks its bytes against the index, so that damage is never copied.
func (l *Layout) Base(at Position) (Position, error) {
	if known := l.bases[at].Load(); known != 0 {
		return Position(known - 2), nil
	}
	return l.check(at)
}

func (l *Layout) check(at Position) (Position, error) {
	f := l.file
	from := l.offsets[at]
	to := l.offsets[at+1]
	entry, err := f.EntryAt(from)
	if err != nil {
		return 0, err
	}
	crcs := f.idx.crcs
	if entry.DataOffset >= to ||
		crcs != nil && crc32.ChecksumIEEE(f.entries[from:to]) != binary.BigEndian.Uint32(crcs[4*int(l.rows[at]):]) {
		return 0, f.wrap(corrupt("object %s is damaged", l.ID(at)))
	}
	base := NoBase
	if entry.Kind.IsDelta() {
		offset, err := f.baseOf(&entry)
		if err != nil {
			return 0, err
		}
		if base, err = l.Position(offset); err != nil {
			return 0, err
		}
	}
	l.bases[at].Store(uint32(base) + 2)
	return base, nil
}
