package pack

import (
	"encoding/binary"
	"fmt"
	"hash/adler32"
	"hash/crc32"
	"io"
	"math"
	"slices"
	"sync"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// missingBases lists the thin bases that must be appended to make the pack self-contained.
func (r *resolver) missingBases(rows []*idxRow) ([]object.ID, error) {
	// A thin base may also be in the pack, as a delta on another thin base. Such deltas must form no cycle.
	dependsOn := make([]entryNum, len(r.thinBases)+1)
	var missing []object.ID
	for i, id := range r.thinBases {
		if row, ok := slices.BinarySearchFunc(rows, &idxRow{id: id}, compareRows); ok {
			entry, _ := r.search(rows[row].offset)
			dependsOn[i+1] = entry.thinBase
		} else {
			missing = append(missing, id)
		}
	}
	visitedFrom := make([]int, len(dependsOn))
	for start := 1; start < len(dependsOn); start++ {
		at := entryNum(start)
		for ; at != 0 && visitedFrom[at] == 0; at = dependsOn[at] {
			visitedFrom[at] = start
		}
		if at != 0 && visitedFrom[at] == start {
			return nil, corrupt("its deltas form a cycle")
		}
	}
	return missing, nil
}

// crcWriter counts and checksums the bytes of the entries that pass through it.
type crcWriter struct {
	offset int64
	crc    uint32
}

func (t *crcWriter) Write(data []byte) (int, error) {
	t.offset += int64(len(data))
	t.crc = crc32.Update(t.crc, crc32.IEEETable, data)
	return len(data), nil
}

// fixThin appends the bases, and gives the pack its new count and checksum.
func (r *resolver) fixThin(out *output, rows []*idxRow, bases []object.ID) ([]*idxRow, []byte, error) {
	header := AppendHeader(nil, len(rows)+len(bases))
	sum := r.Format.NewChecksum()
	sum.Write(header)
	hashInChunks(sum, r.entries[HeaderSize:])

	out.seek(r.end)
	written := &crcWriter{offset: r.end}
	entries := io.MultiWriter(out, sum, written)
	for _, id := range bases {
		row := &idxRow{id: id, offset: written.offset}
		written.crc = 0
		if err := r.appendBase(entries, out, row); err != nil {
			return nil, nil, err
		}
		row.crc = written.crc
		rows = append(rows, row)
	}
	slices.SortFunc(rows, compareRows)
	checksum := sum.Sum(nil)
	if _, err := out.Write(checksum); err != nil {
		return nil, nil, err
	}
	return rows, checksum, out.replaceHeader(header)
}

// Deflating its bases would be the largest cost of an everyday push. They are copies that no fetch
// reads, and the next merge of packs drops or deflates them.
const (
	smallPush        = 16
	packsBeforeMerge = 64
	// SmallBase is the size up to which the base of a small thin pack is appended undeflated.
	SmallBase = 256 << 10
)

// appendBase writes to dest, which leads to out.
func (r *resolver) appendBase(dest io.Writer, out *output, row *idxRow) error {
	kind, size, source, err := r.Base(row.id)
	if err != nil {
		return err
	}
	defer source.Close()
	row.object = kind
	entry := Entry{Kind: Kind(kind), Size: size}
	if _, err := dest.Write(entry.AppendHeader(nil)); err != nil {
		return err
	}
	// Many such pushes must fit in what a quota leaves, since merges wait for many.
	roomy := r.MaxBytes == 0 || size*packsBeforeMerge <= int64(r.MaxBytes)
	if len(r.objects) > smallPush || size > SmallBase || !roomy {
		return DeflateTo(dest, source, Quick)
	}
	const framing = 128 // more than that of the entry, and the pack's checksum
	if err := out.grow(size + framing); err != nil {
		return err
	}
	return writeStored(dest, source, size)
}

const storedHeaderSize = 5

var storedBlocks = sync.Pool{New: func() any { return new([storedHeaderSize + math.MaxUint16]byte) }}

// writeStored writes so many bytes of source as a zlib stream of stored blocks, with fewer copies than a deflater makes.
func writeStored(dest io.Writer, source io.Reader, size int64) error {
	if _, err := dest.Write([]byte{0x78, 0x01}); err != nil {
		return err
	}
	block := storedBlocks.Get().(*[storedHeaderSize + math.MaxUint16]byte)
	defer storedBlocks.Put(block)
	sum := adler32.New()
	for last := false; !last; {
		length := uint16(min(size, math.MaxUint16))
		size -= int64(length)
		last = size == 0
		block[0] = 0
		if last {
			block[0] = 1
		}
		binary.LittleEndian.PutUint16(block[1:], length)
		binary.LittleEndian.PutUint16(block[3:], ^length)
		content := block[storedHeaderSize:][:length]
		if _, err := io.ReadFull(source, content); err != nil {
			return fmt.Errorf("read a delta base: %v", err) //nolint:errorlint // an unexpected EOF here must not become ErrTruncated
		}
		sum.Write(content)
		if _, err := dest.Write(block[:storedHeaderSize+len(content)]); err != nil {
			return err
		}
	}
	_, err := dest.Write(sum.Sum(nil))
	return err
}

// WasThin guesses from a sample of entries whether the pack was completed with copies of other packs' objects.
// Its deltas then name their bases by id, which those of a repack do not.
func (f *File) WasThin() (thin bool) {
	const sample = 24
	var err error // a damaged pack fails its readers
	defer mapped.Guard(mapped.Arm(), &err)
	for row := range uint32(min(f.Count(), sample)) {
		if entry, err := f.EntryAt(f.idx.offset(row)); err == nil && entry.Kind == RefDelta {
			return true
		}
	}
	return false
}
