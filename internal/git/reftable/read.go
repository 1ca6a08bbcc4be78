package reftable

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/klauspost/compress/zlib"

	"packd/internal/git/object"
)

// Reader reads a file from start to end; it has no use for the file's indexes.
type Reader struct {
	MinIndex, MaxIndex uint64

	format    object.Format
	data      []byte // without the footer
	header    int
	blockSize int
	logStart  uint64
}

// NewReader checks a file's header and footer. It borrows data.
func NewReader(format object.Format, data []byte) (*Reader, error) {
	if len(data) < 28 || string(data[:4]) != "REFT" {
		return nil, fmt.Errorf("%w: no header", ErrDamaged)
	}
	r := &Reader{format: format, header: 24, blockSize: uint24(data[5:])}
	hash := hashIDs[object.SHA1]
	if version := data[4]; version == 2 {
		r.header, hash = 28, string(data[24:28])
	} else if version != 1 {
		return nil, fmt.Errorf("reftable version %d is not supported", version)
	}
	if hash != hashIDs[format] {
		return nil, fmt.Errorf("%w: it holds %q ids in a %s repository", ErrDamaged, hash, format)
	}
	end := len(data) - r.header - footerExtra
	if end < r.header || !bytes.HasPrefix(data[end:], data[:r.header]) ||
		crc32.ChecksumIEEE(data[end:len(data)-4]) != binary.BigEndian.Uint32(data[len(data)-4:]) {
		return nil, fmt.Errorf("%w: bad footer", ErrDamaged)
	}
	r.data = data[:end]
	r.logStart = binary.BigEndian.Uint64(data[end+r.header+3*8:])
	r.MinIndex, r.MaxIndex = binary.BigEndian.Uint64(data[8:]), binary.BigEndian.Uint64(data[16:])
	if r.logStart > uint64(end) {
		return nil, fmt.Errorf("%w: the logs start after the end", ErrDamaged)
	}
	return r, nil
}

// Table reads everything.
func (r *Reader) Table() (Table, error) {
	t := Table{MinIndex: r.MinIndex, MaxIndex: r.MaxIndex}
	err := r.ScanRefs(func(ref Ref) { t.Refs = append(t.Refs, ref) })
	if err == nil {
		t.Logs, err = r.Logs()
	}
	return t, err
}

// HasLogs reports whether the file holds any reflog record.
func (r *Reader) HasLogs() bool { return r.logStart > 0 || r.typeAt(0) == logBlock }

// headOf returns where a block's type is: the first block starts with the file's header.
func (r *Reader) headOf(start int) int { return max(start, r.header) }

func (r *Reader) typeAt(start int) byte {
	if head := r.headOf(start); head+blockHeaderSize <= len(r.data) {
		return r.data[head]
	}
	return 0
}

// ScanRefs visits the refs in order.
func (r *Reader) ScanRefs(visit func(Ref)) error {
	start, previous := 0, ""
	for r.typeAt(start) == refBlock {
		head := r.headOf(start)
		end := start + uint24(r.data[head+1:])
		if end > len(r.data) || end < head+blockHeaderSize {
			return damagedAt(start)
		}
		whole := eachRecord(r.data[head+blockHeaderSize:end], func(key []byte, kind byte, c *cursor) {
			ref := r.ref(string(key), Kind(kind), c)
			c.failed = c.failed || ref.Name <= previous
			if !c.failed {
				visit(ref)
			}
			previous = ref.Name
		})
		if !whole {
			return damagedAt(start)
		}
		if end < len(r.data) && r.data[end] == 0 { // padding
			end = max(end, start+r.blockSize)
		}
		start = end
	}
	if next := r.typeAt(start); r.headOf(start) < len(r.data) && next != indexBlock && next != logBlock && next != 'o' {
		return damagedAt(start)
	}
	return nil
}

func damagedAt(offset int) error { return fmt.Errorf("%w: bad block at byte %d", ErrDamaged, offset) }

func (r *Reader) ref(name string, kind Kind, c *cursor) Ref {
	ref := Ref{Name: name, Kind: kind, Index: r.MinIndex + c.varint()}
	switch kind {
	case Deleted:
	case Direct:
		ref.ID = c.id(r.format)
	case Peeled:
		ref.ID, ref.Peeled = c.id(r.format), c.id(r.format)
	case Symbolic:
		ref.Target = c.text()
	default:
		c.failed = true
	}
	return ref
}

// Logs returns the reflog records in order.
func (r *Reader) Logs() ([]Log, error) {
	var logs []Log
	for start := int(r.logStart); r.typeAt(start) == logBlock; {
		body, end, ok := r.inflate(start)
		if !ok || !eachRecord(body, func(key []byte, kind byte, c *cursor) { logs = append(logs, r.log(key, kind, c)) }) {
			return nil, damagedAt(start)
		}
		start = end
	}
	return logs, nil
}

func (r *Reader) inflate(start int) (body []byte, end int, ok bool) {
	from := r.headOf(start) + blockHeaderSize
	size := start + uint24(r.data[from-3:]) - from
	source := bytes.NewReader(r.data[from:])
	stream, err := zlib.NewReader(source)
	if err == nil {
		body, err = io.ReadAll(io.LimitReader(stream, int64(size)+1))
	}
	return body, len(r.data) - source.Len(), err == nil && len(body) == size
}

func (r *Reader) log(key []byte, kind byte, c *cursor) Log {
	nameSize := len(key) - logKeyExtra
	if nameSize < 0 || key[nameSize] != 0 || kind > 1 {
		c.failed = true
		return Log{}
	}
	l := Log{Name: string(key[:nameSize]), Index: ^binary.BigEndian.Uint64(key[nameSize+1:]), Deleted: kind == 0}
	if !l.Deleted {
		l.Old, l.New, l.Who, l.Email, l.Time = c.id(r.format), c.id(r.format), c.text(), c.text(), c.varint()
		zone := c.take(2)
		if !c.failed {
			l.Zone = int16(binary.BigEndian.Uint16(zone))
		}
		l.Message = c.text()
	}
	return l
}

// eachRecord undoes a block's prefix compression. visit must read the record's value from the cursor.
func eachRecord(body []byte, visit func(key []byte, kind byte, c *cursor)) (whole bool) {
	if len(body) < 2 {
		return false
	}
	size := len(body) - 2 - 3*int(binary.BigEndian.Uint16(body[len(body)-2:]))
	if size < 0 {
		return false
	}
	var key []byte
	c := &cursor{data: body[:size]}
	for len(c.data) > 0 && !c.failed {
		shared, suffixAndKind := c.varint(), c.varint()
		suffix := c.take(suffixAndKind >> 3)
		if c.failed || shared > uint64(len(key)) {
			return false
		}
		key = append(key[:shared], suffix...)
		visit(key, byte(suffixAndKind&7), c)
	}
	return !c.failed
}

// cursor reads fields. After a failure it returns zeros.
type cursor struct {
	data   []byte
	failed bool
}

func (c *cursor) take(size uint64) (field []byte) {
	c.failed = c.failed || size > uint64(len(c.data))
	if !c.failed {
		field, c.data = c.data[:size], c.data[size:]
	}
	return field
}

func (c *cursor) varint() uint64 {
	for value := uint64(0); value < 1<<57; value++ {
		next := c.take(1)
		if c.failed {
			break
		}
		value = value<<7 | uint64(next[0]&0x7f)
		if next[0] < 0x80 {
			return value
		}
	}
	c.failed = true
	return 0
}

func (c *cursor) text() string { return string(c.take(c.varint())) }

func (c *cursor) id(format object.Format) object.ID {
	raw := c.take(uint64(format.Size()))
	if !c.failed {
		return format.FromRaw(raw)
	}
	return format.Zero()
}
