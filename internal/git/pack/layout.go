package pack

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"
	"sort"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// Position is an entry's place in the order of its pack.
type Position uint32

// NoBase is the base of an entry that is not a delta.
const NoBase Position = math.MaxUint32

// Order gives the row of the entry at each position.
type Order func(Position) uint32

// Layout lists a pack's entries in order of offset, like Git's reverse index. Copying them needs it.
type Layout struct {
	file *File

	// A whole layout is shared by the pack's users.
	offsets *mapped.Table[int64] // by position, and then the end of the last entry
	rows    *mapped.Table[uint32]
	bases   *mapped.Table[atomic.Uint32] // zero until the entry is checked, then its base plus two

	// Any other looks each entry up, and serves one goroutine.
	order   Order
	checked map[Position]Position
}

const layoutEntryMemory = 16

// lookupCost is how many entries are laid out in the time that one is looked up.
const lookupCost = 32

// Layout returns the pack's layout, computing it on first use.
func (f *File) Layout() (*Layout, error) { return f.wholeLayout(nil) }

// LayoutFor is Layout for a caller who needs only so many entries, and may know the order. It computes
// no whole layout if looking those up costs less.
func (f *File) LayoutFor(entries int, order Order) (*Layout, error) {
	if f.layout.Load() == nil && order != nil && entries*lookupCost < f.Count() {
		return &Layout{file: f, order: order, checked: map[Position]Position{}}, nil
	}
	return f.wholeLayout(order)
}

func (f *File) wholeLayout(order Order) (*Layout, error) {
	if l := f.layout.Load(); l != nil {
		return l, nil
	}
	f.layoutMu.Lock()
	defer f.layoutMu.Unlock()
	if l := f.layout.Load(); l != nil {
		return l, nil
	}
	n := f.Count()
	l := &Layout{file: f, offsets: mapped.NewTable[int64](n + 1), rows: mapped.NewTable[uint32](n), bases: mapped.NewTable[atomic.Uint32](n)}
	if order != nil {
		for at := range Position(n) {
			row := order(at)
			l.offsets.Items[at], l.rows.Items[at] = f.idx.offset(row), row
		}
	} else if err := l.sortRows(); err != nil {
		return nil, f.wrap(err)
	}
	l.offsets.Items[n] = int64(len(f.entries))
	f.layout.Store(l)
	return l, nil
}

// LayoutMemory is what the pack's layout takes, if it has been computed.
func (f *File) LayoutMemory() limits.Bytes {
	if f.layout.Load() == nil {
		return 0
	}
	return layoutEntryMemory * limits.Bytes(f.Count())
}

// Order sorts the pack's entries, for a caller who will store the result. So it first verifies the pack's index.
// The result is valid while the caller holds the pack.
func (f *File) Order() (Order, error) {
	end := len(f.index.Data) - f.idx.format.Size()
	sum := f.idx.format.NewChecksum()
	sum.Write(f.index.Data[:end])
	if !bytes.Equal(sum.Sum(nil), f.index.Data[end:]) {
		return nil, f.wrap(corrupt("its index does not match its checksum"))
	}
	l, err := f.Layout()
	if err != nil {
		return nil, err
	}
	return l.row, nil
}

// sortRows distributes the rows into buckets by offset, then sorts each bucket.
func (l *Layout) sortRows() error {
	idx := l.file.idx
	end := int64(len(l.file.entries))
	type placed struct {
		offset int64
		row    uint32
	}
	width := end/int64(l.file.Count()/2+1) + 1
	starts := make([]uint32, end/width+2)
	unsorted := make([]int64, l.file.Count())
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
	sorted := make([]placed, l.file.Count())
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
		l.offsets.Items[at], l.rows.Items[at] = entry.offset, entry.row
	}
	return nil
}

// Offset is where an entry begins. The position after the last gives the end of the entries.
func (l *Layout) Offset(at Position) int64 {
	if l.order == nil {
		return l.offsets.Items[at]
	}
	return l.lookUpOffset(at)
}

func (l *Layout) lookUpOffset(at Position) int64 {
	if int(at) == l.file.Count() {
		return int64(len(l.file.entries))
	}
	return l.file.idx.offset(l.order(at))
}

func (l *Layout) row(at Position) uint32 {
	if l.order == nil {
		return l.rows.Items[at]
	}
	return l.order(at)
}

// ID names the object at a position.
func (l *Layout) ID(at Position) object.ID { return l.file.idx.id(l.row(at)) }

// Position finds the entry that begins at offset.
func (l *Layout) Position(offset int64) (Position, error) {
	return l.search(offset, 0, Position(l.file.Count()))
}

// positionBefore is Position for an entry that is likely to lie shortly before another.
func (l *Layout) positionBefore(offset int64, later Position) (Position, error) {
	if offset >= l.Offset(later) {
		return l.Position(offset)
	}
	for step := Position(1); step <= later; step *= 4 {
		if l.Offset(later-step) <= offset {
			return l.search(offset, later-step, later)
		}
		later -= step
	}
	return l.search(offset, 0, later)
}

func (l *Layout) search(offset int64, from, to Position) (Position, error) {
	at := from + Position(sort.Search(int(to-from), func(i int) bool { return l.Offset(from+Position(i)) >= offset }))
	if at == to || l.Offset(at) != offset {
		return 0, l.file.wrap(corrupt("no entry begins at offset %d", offset))
	}
	return at, nil
}

// Base returns the position of an entry's delta base, or NoBase. The first call for an entry
// checks its bytes against the index, so that damage is never copied.
func (l *Layout) Base(at Position) (Position, error) {
	if l.order == nil {
		if known := l.bases.Items[at].Load(); known != 0 {
			return Position(known - 2), nil
		}
	} else if base, known := l.checked[at]; known {
		return base, nil
	}
	base, err := l.check(at)
	switch {
	case err != nil:
	case l.order == nil:
		l.bases.Items[at].Store(uint32(base) + 2)
	default:
		l.checked[at] = base
	}
	return base, err
}

func (l *Layout) check(at Position) (Position, error) {
	f := l.file
	from := l.Offset(at)
	to := l.Offset(at + 1)
	entry, err := f.EntryAt(from)
	if err != nil {
		return 0, err
	}
	crcs := f.idx.crcs
	if entry.DataOffset >= to || to > int64(len(f.entries)) ||
		crcs != nil && crc32.ChecksumIEEE(f.entries[from:to]) != binary.BigEndian.Uint32(crcs[4*int(l.row(at)):]) {
		return 0, f.wrap(corrupt("object %s is damaged", l.ID(at)))
	}
	if !entry.Kind.IsDelta() {
		return NoBase, nil
	}
	offset, err := f.baseOf(&entry)
	if err != nil {
		return 0, err
	}
	return l.positionBefore(offset, at)
}
