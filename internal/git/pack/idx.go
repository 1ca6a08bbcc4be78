package pack

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"math"
	"os"

	"packd/internal/git/object"
)

const (
	// IndexSignature begins a pack index.
	IndexSignature = "\xfftOc"
	fanoutSize     = 256 * 4
	largeOffset    = 1 << 31 // marks an offset that is kept in the 64-bit table
)

// idx reads a pack index of version 1 or 2. A "row" is a place in its order of ids.
type idx struct {
	format       object.Format
	count        uint32
	fanout       [257]uint32 // rows whose first byte is below each value
	ids          []byte
	idStride     int
	offsets      []byte
	offsetStride int
	crcs         []byte // nil in version 1
	large        []byte
	packChecksum []byte
}

// IsIndex reports whether a file begins as the indexes that we write do.
func IsIndex(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	var start [len(IndexSignature)]byte
	_, err = io.ReadFull(file, start[:])
	return err == nil && string(start[:]) == IndexSignature
}

func parseIdx(data []byte, format object.Format) (*idx, error) {
	x := &idx{format: format}
	idSize := format.Size()
	version2 := bytes.HasPrefix(data, []byte(IndexSignature))
	if version2 {
		if len(data) < 8 || binary.BigEndian.Uint32(data[4:]) != 2 {
			return nil, corrupt("its index has an unknown version")
		}
		data = data[8:]
	}
	if len(data) < fanoutSize+2*idSize {
		return nil, corrupt("its index is truncated")
	}
	for i := range 256 {
		if x.fanout[i+1] = binary.BigEndian.Uint32(data[4*i:]); x.fanout[i+1] < x.fanout[i] {
			return nil, corrupt("its index is out of order")
		}
	}
	x.count = x.fanout[256]
	n := int(x.count)
	end := len(data) - 2*idSize
	body := data[fanoutSize:end]
	x.packChecksum = data[end : end+idSize]
	switch {
	case version2 && len(body) >= n*(idSize+8):
		x.ids = body
		x.crcs = body[n*idSize:]
		x.offsets = body[n*(idSize+4):]
		x.large = body[n*(idSize+8):]
		x.idStride, x.offsetStride = idSize, 4
	case !version2 && len(body) == n*(idSize+4):
		x.ids = body[min(4, len(body)):]
		x.offsets = body
		x.idStride, x.offsetStride = idSize+4, idSize+4
	default:
		return nil, corrupt("its index is truncated")
	}
	return x, nil
}

func (x *idx) find(id object.ID) (row uint32, ok bool) {
	raw := id.Raw()
	prefix := binary.BigEndian.Uint64(raw)
	low, high := x.fanout[raw[0]], x.fanout[int(raw[0])+1]
	// Ids are spread evenly, so the first probe goes where the next bytes point.
	row = low + uint32(uint64(high-low)*(prefix>>24&math.MaxUint32)>>32)
	for step := uint32(4); low < high; step *= 2 {
		probe := x.ids[int(row)*x.idStride:][:len(raw)]
		var below bool
		if other := binary.BigEndian.Uint64(probe); other != prefix {
			below = other < prefix
		} else if order := bytes.Compare(probe, raw); order != 0 {
			below = order < 0
		} else {
			return row, true
		}
		step = min(step, 1<<30)
		if below {
			low = row + 1
			row = low + min(step, (high-low)/2)
		} else {
			high = row
			row = high - 1 - min(step, (high-low)/2)
		}
	}
	return 0, false
}

func (x *idx) id(row uint32) object.ID { return x.format.FromRaw(x.ids[int(row)*x.idStride:]) }

// offset returns a row's place in the pack, or -1 if the index is damaged there.
func (x *idx) offset(row uint32) int64 {
	offset := binary.BigEndian.Uint32(x.offsets[int(row)*x.offsetStride:])
	if offset&largeOffset == 0 || x.crcs == nil {
		return int64(offset)
	}
	at := int(offset&^largeOffset) * 8
	if at+8 > len(x.large) {
		return -1
	}
	return int64(binary.BigEndian.Uint64(x.large[at:]))
}

type idxRow struct {
	id     object.ID
	object object.Type
	crc    uint32
	offset int64
}

// writeIdx writes a version 2 index of rows, which are sorted by id.
func writeIdx(dest io.Writer, format object.Format, rows []*idxRow, packChecksum []byte) error {
	sum := format.NewChecksum()
	out := bufio.NewWriterSize(io.MultiWriter(dest, sum), min(256<<10, 2048+48*len(rows)))
	// A bufio.Writer keeps its first error for Flush.
	put := func(data []byte) { _, _ = out.Write(data) }
	put32 := func(value uint32) { put(binary.BigEndian.AppendUint32(out.AvailableBuffer(), value)) }

	put([]byte(IndexSignature))
	put32(2)
	below := 0
	for first := range 256 {
		for below < len(rows) && int(rows[below].id.Raw()[0]) <= first {
			below++
		}
		put32(uint32(below))
	}
	for _, row := range rows {
		put(append(out.AvailableBuffer(), row.id.Raw()...))
	}
	for _, row := range rows {
		put32(row.crc)
	}
	var large []byte
	for _, row := range rows {
		if row.offset < largeOffset {
			put32(uint32(row.offset))
			continue
		}
		put32(largeOffset | uint32(len(large)/8))
		large = binary.BigEndian.AppendUint64(large, uint64(row.offset))
	}
	put(large)
	put(packChecksum)
	if err := out.Flush(); err != nil {
		return err
	}
	_, err := dest.Write(sum.Sum(nil))
	return err
}
