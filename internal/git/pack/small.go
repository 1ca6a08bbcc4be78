package pack

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"hash/crc32"
	"slices"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// Small is a checked pack and its index, in memory. It never changes.
type Small struct {
	format      object.Format
	data, index []byte
	rows        []*idxRow // sorted by id
}

func newSmall(format object.Format, data []byte, rows []*idxRow) *Small {
	s := &Small{format: format, data: data, rows: rows}
	var index bytes.Buffer
	_ = writeIdx(&index, format, rows, s.checksum()) // memory to memory cannot fail
	s.index = index.Bytes()
	return s
}

func (s *Small) entries() []byte  { return s.data[:len(s.data)-s.format.Size()] }
func (s *Small) checksum() []byte { return s.data[len(s.data)-s.format.Size():] }

func nameOf(checksum []byte) string { return "pack-" + hex.EncodeToString(checksum) }

// Name is what its files are called in a repository, without their extensions.
func (s *Small) Name() string { return nameOf(s.checksum()) }

// DiskUsage is the size of the pack and its index.
func (s *Small) DiskUsage() limits.Bytes { return limits.Bytes(len(s.data) + len(s.index)) }

// Open returns a File on the same memory, with one reference. It has no Info.
func (s *Small) Open() (*File, error) {
	f := &File{stem: s.Name(), serial: serials.Add(1), pack: mapped.Region{Data: s.data}, index: mapped.Region{Data: s.index}}
	f.references.Store(1)
	if err := f.parse(s.format); err != nil {
		return nil, f.wrap(err)
	}
	return f, nil
}

// Write makes stem.pack and stem.idx through create, and does not sync them. After an error the caller removes them.
func (s *Small) Write(stem string, create func(path string) (durable.File, error)) (*Ingested, error) {
	written := &Ingested{Stem: stem, Name: s.Name(), Count: len(s.rows)}
	write := func(path string, content []byte) error {
		file, err := create(path)
		if err != nil {
			return err
		}
		written.files = append(written.files, file)
		_, err = file.Write(content)
		return err
	}
	err := write(stem+".pack", s.data)
	if err == nil {
		err = write(stem+".idx", s.index)
	}
	if err != nil {
		written.Close()
		return nil, err
	}
	return written, nil
}

// Join returns one pack with the objects of all, which is no larger than they are together.
//
// An object that several hold is taken from the first. A delta's base is then in its own pack or in an
// earlier one, so no cycle can form.
func Join(packs []*Small) (*Small, error) {
	if len(packs) == 1 {
		return packs[0], nil
	}
	size := 0
	for _, p := range packs {
		size += len(p.data)
	}
	j := joiner{data: make([]byte, HeaderSize, size), offsets: map[object.ID]int64{}}
	for _, p := range packs {
		if err := j.add(p); err != nil {
			return nil, err
		}
	}
	copy(j.data, AppendHeader(nil, len(j.rows)))
	format := packs[0].format
	sum := format.NewChecksum()
	hashInChunks(sum, j.data)
	slices.SortFunc(j.rows, compareRows)
	return newSmall(format, sum.Sum(j.data), j.rows), nil
}

type joiner struct {
	data    []byte
	rows    []*idxRow
	offsets map[object.ID]int64 // in data
}

func (j *joiner) add(p *Small) error {
	stored := slices.SortedFunc(slices.Values(p.rows), func(a, b *idxRow) int { return cmp.Compare(a.offset, b.offset) })
	idAt := make(map[int64]object.ID, len(stored))
	for i, row := range stored {
		idAt[row.offset] = row.id
		if _, known := j.offsets[row.id]; known {
			continue
		}
		source := p.entries()
		if i+1 < len(stored) {
			source = source[:stored[i+1].offset]
		}
		entry, err := parseEntry(source[row.offset:], row.offset, p.format)
		if err != nil {
			return err
		}
		if entry.Kind == OffsetDelta {
			entry.BaseOffset = j.offsets[idAt[entry.BaseOffset]]
		}
		j.appendEntry(row, entry, source[entry.DataOffset:])
	}
	return nil
}

func (j *joiner) appendEntry(row *idxRow, entry Entry, deflated []byte) {
	entry.Offset = int64(len(j.data))
	j.data = entry.AppendHeader(j.data)
	j.data = append(j.data, deflated...)
	j.offsets[row.id] = entry.Offset
	crc := crc32.ChecksumIEEE(j.data[entry.Offset:])
	j.rows = append(j.rows, &idxRow{id: row.id, object: row.object, crc: crc, offset: entry.Offset})
}
