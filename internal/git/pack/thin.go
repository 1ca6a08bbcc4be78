package pack

import (
	"bufio"
	"hash/crc32"
	"io"
	"slices"

	"packd/internal/base/durable"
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
func (r *resolver) fixThin(file durable.File, rows []*idxRow, bases []object.ID) ([]*idxRow, []byte, error) {
	header := AppendHeader(nil, len(rows)+len(bases))
	sum := r.Format.NewChecksum()
	sum.Write(header)
	hashInChunks(sum, r.entries[HeaderSize:])

	out := bufio.NewWriterSize(io.NewOffsetWriter(file, r.end), 32<<10)
	written := &crcWriter{offset: r.end}
	entries := io.MultiWriter(out, sum, written)
	for _, id := range bases {
		row := &idxRow{id: id, offset: written.offset}
		written.crc = 0
		if err := r.appendBase(entries, row); err != nil {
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
	if err := out.Flush(); err != nil {
		return nil, nil, err
	}
	_, err := file.WriteAt(header, 0)
	return rows, checksum, err
}

// Deflating its bases would be the largest cost of an everyday push. They are copies that no fetch
// reads, and the next merge of packs drops or deflates them.
const (
	smallPush = 16
	// SmallBase is the size up to which the base of a small thin pack is appended undeflated.
	SmallBase = 256 << 10
)

func (r *resolver) appendBase(dest io.Writer, row *idxRow) error {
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
	if len(r.objects) <= smallPush && size <= SmallBase {
		return DeflateTo(dest, source, Stored)
	}
	return DeflateTo(dest, source, Quick)
}
