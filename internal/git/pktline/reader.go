// Package pktline reads and writes Git's length-prefixed packets and their side-band multiplexing.
package pktline

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
)

// Sizes of a packet.
const (
	HeaderSize = 4
	MaxSize    = 65520
	MaxData    = MaxSize - HeaderSize
)

// Kind tells data from the three special packets.
type Kind uint8

// The kinds of packet.
const (
	Data        Kind = iota
	Flush            // 0000
	Delim            // 0001
	ResponseEnd      // 0002
)

// Packet is one pkt-line. Data is valid until the next read.
type Packet struct {
	Kind Kind
	Data []byte
}

// Line is the data without its optional final line feed.
func (p Packet) Line() []byte { return bytes.TrimSuffix(p.Data, []byte("\n")) }

// Text is Line as a string.
func (p Packet) Text() string { return string(p.Line()) }

// ErrMalformed matches errors about a packet's length field.
var ErrMalformed = errors.New("protocol error")

// Reader takes packets from a stream. It never reads ahead, so a pack may follow the last packet;
// give it a buffered stream.
type Reader struct {
	source io.Reader
	buf    []byte
	offset int64
}

// NewReader returns a Reader on source.
func NewReader(source io.Reader) *Reader {
	return &Reader{source: source, buf: make([]byte, 256)}
}

// Offset is the number of bytes in the whole packets read so far.
func (r *Reader) Offset() int64 { return r.offset }

// Next returns the next packet: io.EOF between packets, io.ErrUnexpectedEOF within one.
func (r *Reader) Next() (Packet, error) {
	header := r.buf[:HeaderSize]
	if _, err := io.ReadFull(r.source, header); err != nil {
		return Packet{}, err
	}
	length, err := strconv.ParseUint(string(header), 16, 16)
	switch {
	case err != nil:
		quoted := strconv.Quote(string(header))
		return Packet{}, fmt.Errorf("%w: bad line length character: %s", ErrMalformed, quoted[1:len(quoted)-1])
	case length == HeaderSize-1 || length > MaxSize:
		return Packet{}, fmt.Errorf("%w: bad line length %d", ErrMalformed, length)
	case length < HeaderSize:
		r.offset += HeaderSize
		return Packet{Kind: Flush + Kind(length)}, nil
	}
	size := int(length) - HeaderSize
	r.buf = slices.Grow(r.buf[:0], size)
	data := r.buf[:size]
	if _, err := io.ReadFull(r.source, data); err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return Packet{}, err
	}
	r.offset += int64(length)
	return Packet{Data: data}, nil
}
