package reach

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"packd/internal/git/object"
)

// An index file is a header followed by records, each one Batch with its length and CRC-32C in
// front. Records name objects by id, so they can be appended by any process, and one that is lost
// costs only its own commits and their descendants.
//
// The numbers of abridged commits, if there are any, end the record. They have no count, so a
// release that does not know them finds the record's length wrong, and indexes those commits again.
const (
	fileSignature = "packd reach\n"
	fileVersion   = 1
	recordHeader  = 12

	countsSize = 16
	objectSize = 13
	commitSize = 24
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	// ErrNewerIndex reports a file that a later release wrote. It must be left as it is.
	ErrNewerIndex = errors.New("the reachability index was written by a newer packd")
	// ErrDamagedIndex reports a file that must be rebuilt.
	ErrDamagedIndex = errors.New("the reachability index is damaged")
)

// FileHeader is how an index file begins.
func FileHeader(format object.Format) []byte {
	return le.AppendUint32(le.AppendUint32([]byte(fileSignature), fileVersion), uint32(format.Size()))
}

// AppendRecord appends the batch as one record.
func (b *Batch) AppendRecord(dst []byte) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, recordHeader)...)
	for _, count := range []int{b.table.count, len(b.commits), len(b.parents), len(b.introduced)} {
		dst = le.AppendUint32(dst, uint32(count))
	}
	dst = append(dst, b.table.ids...)
	for n, info := range b.objects {
		dst = le.AppendUint32(le.AppendUint64(append(dst, byte(b.kinds[n])), uint64(info.path)), uint32(info.previous))
	}
	for _, c := range b.commits {
		dst = le.AppendUint64(dst, uint64(c.time))
		for _, field := range [...]uint32{uint32(c.object), uint32(c.tree), c.parentsEnd, c.introducedEnd} {
			dst = le.AppendUint32(dst, field)
		}
	}
	for _, list := range [][]Num{b.parents, b.introduced} {
		for _, n := range list {
			dst = le.AppendUint32(dst, uint32(n))
		}
	}
	for _, c := range b.abridged {
		dst = le.AppendUint32(dst, uint32(c))
	}
	payload := dst[start+recordHeader:]
	le.PutUint64(dst[start:], uint64(len(payload)))
	le.PutUint32(dst[start+8:], crc32.Checksum(payload, castagnoli))
	return dst
}

// Load reads an index file. Whatever the error, it returns the index of the valid records,
// and their number. It keeps no reference to data.
func Load(data []byte, format object.Format) (index *Index, records int, err error) {
	index = NewIndex(format)
	header := FileHeader(format)
	if len(data) >= len(header) && string(data[:len(fileSignature)]) == fileSignature {
		if version := le.Uint32(data[len(fileSignature):]); version > fileVersion {
			return index, 0, fmt.Errorf("%w: its version is %d, and this one reads %d", ErrNewerIndex, version, fileVersion)
		}
	}
	if len(data) < len(header) || string(data[:len(header)]) != string(header) {
		return index, 0, ErrDamagedIndex
	}
	for data = data[len(header):]; len(data) > 0; records++ {
		if len(data) < recordHeader || le.Uint64(data) > uint64(len(data)-recordHeader) {
			return index, records, ErrDamagedIndex
		}
		payload := data[recordHeader:][:le.Uint64(data)]
		if crc32.Checksum(payload, castagnoli) != le.Uint32(data[8:]) {
			return index, records, ErrDamagedIndex
		}
		batch, ok := decodeBatch(payload, format)
		if !ok {
			return index, records, ErrDamagedIndex
		}
		index = index.Extend(batch)
		data = data[recordHeader+len(payload):]
	}
	return index, records, nil
}

// payloadSize is the length of a record after its counts.
func payloadSize(format object.Format, objects, commits, nums int) int {
	return objects*(format.Size()+objectSize) + commits*commitSize + 4*nums
}

// decodeBatch returns a batch that borrows data, and may only be passed to Extend.
func decodeBatch(data []byte, format object.Format) (*Batch, bool) {
	if len(data) < countsSize {
		return nil, false
	}
	objects, commits := int(le.Uint32(data)), int(le.Uint32(data[4:]))
	parents, introduced := int(le.Uint32(data[8:])), int(le.Uint32(data[12:]))
	data = data[countsSize:]
	marks := len(data) - payloadSize(format, objects, commits, parents+introduced)
	if marks < 0 || marks%4 != 0 {
		return nil, false
	}
	take := func(size int) (field []byte) {
		field, data = data[:size], data[size:]
		return field
	}
	valid := true
	number := func(field []byte) Num {
		n := Num(le.Uint32(field))
		valid = valid && int(n) < objects
		return n
	}
	b := newBatch(format)
	b.table.ids = take(objects * format.Size())
	b.table.count = objects
	b.kinds = make([]object.Type, objects)
	b.objects = make([]objectInfo, objects)
	for n := range objects {
		field := take(objectSize)
		b.kinds[n] = object.Type(field[0])
		b.objects[n] = objectInfo{path: PathKey(le.Uint64(field[1:])), previous: Num(le.Uint32(field[9:]))}
		valid = valid && b.kinds[n].Valid() && (b.objects[n].previous == noObject || int(b.objects[n].previous) < objects)
	}
	var last commitInfo
	for range commits {
		field := take(commitSize)
		c := commitInfo{int64(le.Uint64(field)), number(field[8:]), number(field[12:]), le.Uint32(field[16:]), le.Uint32(field[20:])}
		valid = valid && c.parentsEnd >= last.parentsEnd && c.introducedEnd >= last.introducedEnd
		b.commits = append(b.commits, c)
		last = c
	}
	for range parents {
		b.parents = append(b.parents, number(take(4)))
	}
	for range introduced {
		b.introduced = append(b.introduced, number(take(4)))
	}
	for len(data) > 0 {
		b.abridged = append(b.abridged, commitNum(le.Uint32(take(4))))
	}
	valid = valid && slices.IsSorted(b.abridged)
	return b, valid && int(last.parentsEnd) == parents && int(last.introducedEnd) == introduced
}
