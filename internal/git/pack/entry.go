// Package pack reads, indexes and writes Git's pack files.
package pack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"packd/internal/git/object"
)

// HeaderSize is the length of a pack's signature, version and count.
const HeaderSize = 12

const signature = "PACK"

// ErrCorrupt matches errors about the bytes of a pack or its index.
var ErrCorrupt = errors.New("corrupt pack")

func corrupt(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

// Header is the start of a pack.
type Header struct {
	Version uint32
	Count   uint32
}

func parseHeader(data []byte) (Header, error) {
	if len(data) < HeaderSize || string(data[:4]) != signature {
		return Header{}, corrupt("it does not begin with the pack signature")
	}
	h := Header{Version: binary.BigEndian.Uint32(data[4:]), Count: binary.BigEndian.Uint32(data[8:])}
	if h.Version != 2 && h.Version != 3 {
		return h, corrupt("version %d is not supported", h.Version)
	}
	return h, nil
}

// AppendHeader appends the start of a pack of count entries.
func AppendHeader(dst []byte, count int) []byte {
	dst = binary.BigEndian.AppendUint32(append(dst, signature...), 2)
	return binary.BigEndian.AppendUint32(dst, uint32(count))
}

// Kind is an entry's type: an object.Type, or one of the two deltas.
type Kind uint8

// The kinds of delta.
const (
	OffsetDelta Kind = 6
	RefDelta    Kind = 7
)

// IsDelta reports whether the entry needs a base.
func (k Kind) IsDelta() bool { return k >= OffsetDelta }

func (k Kind) String() string {
	switch k {
	case OffsetDelta:
		return "ofs-delta"
	case RefDelta:
		return "ref-delta"
	}
	return object.Type(k).String()
}

// Entry is the header of one object in a pack.
type Entry struct {
	Kind       Kind
	Size       int64 // of the inflated data, which for a delta is the delta itself
	Offset     int64
	DataOffset int64     // where the deflated data begins
	BaseOffset int64     // of an OffsetDelta
	BaseID     object.ID // of a RefDelta
}

// parseEntry reads the header at the start of data, which lies at offset in its pack.
// It returns io.ErrUnexpectedEOF if data ends too soon.
func parseEntry(data []byte, offset int64, format object.Format) (Entry, error) {
	if len(data) == 0 {
		return Entry{}, io.ErrUnexpectedEOF
	}
	e := Entry{Kind: Kind(data[0] >> 4 & 7), Size: int64(data[0] & 15), Offset: offset}
	at := 1
	for shift := 4; data[at-1]&0x80 != 0; shift, at = shift+7, at+1 {
		if at == len(data) {
			return e, io.ErrUnexpectedEOF
		}
		if shift > 53 {
			return e, corrupt("the size of the entry at offset %d is too large", offset)
		}
		e.Size |= int64(data[at]&0x7f) << shift
	}
	switch e.Kind {
	case OffsetDelta:
		distance := int64(-1)
		for more := true; more && distance < offset; at++ {
			if at == len(data) {
				return e, io.ErrUnexpectedEOF
			}
			distance = (distance+1)<<7 | int64(data[at]&0x7f)
			more = data[at]&0x80 != 0
		}
		if e.BaseOffset = offset - distance; distance == 0 || e.BaseOffset < HeaderSize {
			return e, corrupt("the base of the delta at offset %d is out of bounds", offset)
		}
	case RefDelta:
		if len(data)-at < format.Size() {
			return e, io.ErrUnexpectedEOF
		}
		e.BaseID = format.FromRaw(data[at:])
		at += format.Size()
	default:
		if !object.Type(e.Kind).Valid() {
			return e, corrupt("unknown object type %d at offset %d", e.Kind, offset)
		}
	}
	e.DataOffset = offset + int64(at)
	return e, nil
}

// AppendHeader appends the entry's header, from Kind, Size, and Offset with BaseOffset or BaseID.
func (e *Entry) AppendHeader(dst []byte) []byte {
	dst = append(dst, byte(e.Kind)<<4|byte(e.Size&15))
	for size := e.Size >> 4; size > 0; size >>= 7 {
		dst[len(dst)-1] |= 0x80
		dst = append(dst, byte(size&0x7f))
	}
	switch e.Kind {
	case RefDelta:
		return append(dst, e.BaseID.Raw()...)
	case OffsetDelta:
		var buf [binary.MaxVarintLen64]byte
		at := len(buf) - 1
		distance := e.Offset - e.BaseOffset
		buf[at] = byte(distance & 0x7f)
		for distance >>= 7; distance > 0; distance >>= 7 {
			at = at - 1
			distance = distance - 1
			buf[at] = 0x80 | byte(distance&0x7f)
		}
		return append(dst, buf[at:]...)
	}
	return dst
}
