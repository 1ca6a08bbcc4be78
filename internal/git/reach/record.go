package reach

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"packd/internal/git/object"
)

// A record is one Batch, with its length and CRC-32C in front. Records name objects by id, so they can
// be appended by any process, and one that is lost costs only its own commits and their descendants.
//
// The numbers of abridged commits, if there are any, end the record without a count.
const (
	recordHeader = 12

	countsSize = 16
	objectSize = 13
	commitSize = 24
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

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

// extendByRecords returns, whatever the error, the index with the valid records, and their number.
// It keeps no reference to data.
func (x *Index) extendByRecords(data []byte) (index *Index, records int, err error) {
	for ; len(data) > 0; records++ {
		if len(data) < recordHeader || le.Uint64(data) > uint64(len(data)-recordHeader) {
			return x, records, ErrDamagedIndex
		}
		payload := data[recordHeader:][:le.Uint64(data)]
		if crc32.Checksum(payload, castagnoli) != le.Uint32(data[8:]) {
			return x, records, ErrDamagedIndex
		}
		batch, ok := decodeBatch(payload, x.format())
		if !ok {
			return x, records, ErrDamagedIndex
		}
		x = x.Extend(batch)
		data = data[recordHeader+len(payload):]
	}
	return x, records, nil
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
