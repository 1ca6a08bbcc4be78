package gittest

import (
	"bytes"
	"compress/zlib"
	"crypto/sha1"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"

	"packd/internal/git/object"
)

// RawPack builds a SHA-1 pack entry by entry, however wrong. It shares no code with the pack package.
type RawPack struct {
	Count   uint32 // what the header claims
	entries bytes.Buffer
	deflate *zlib.Writer
}

const (
	packHeaderSize = 12
	offsetDelta    = 6
	refDelta       = 7
)

// Entry adds an entry that claims any kind and size, and returns its offset.
func (p *RawPack) Entry(kind byte, size uint64, base, data []byte) int {
	offset := packHeaderSize + p.entries.Len()
	header := []byte{kind<<4 | byte(size&15)}
	if size >= 16 {
		header[0] |= 0x80
		header = binary.AppendUvarint(header, size>>4)
	}
	p.entries.Write(append(header, base...))
	if p.deflate == nil {
		p.deflate, _ = zlib.NewWriterLevel(nil, zlib.BestSpeed)
	}
	p.deflate.Reset(&p.entries)
	_, _ = p.deflate.Write(data)
	_ = p.deflate.Close()
	p.Count++
	return offset
}

// Object adds a whole object.
func (p *RawPack) Object(kind object.Type, data []byte) int {
	return p.Entry(byte(kind), uint64(len(data)), nil, data)
}

// Objects adds all of a set.
func (p *RawPack) Objects(objects Objects) *RawPack {
	for _, id := range slices.SortedFunc(maps.Keys(objects), object.ID.Compare) {
		p.Object(objects[id].Type, objects[id].Data)
	}
	return p
}

// RefDelta adds a delta on an id.
func (p *RawPack) RefDelta(base object.ID, delta []byte) int {
	return p.Entry(refDelta, uint64(len(delta)), base.Raw(), delta)
}

// OffsetDelta adds a delta on the entry at an offset.
func (p *RawPack) OffsetDelta(base int, delta []byte) int {
	distance := packHeaderSize + p.entries.Len() - base
	encoded := []byte{byte(distance & 0x7f)}
	for distance >>= 7; distance > 0; distance >>= 7 {
		distance--
		encoded = append([]byte{0x80 | byte(distance&0x7f)}, encoded...)
	}
	return p.Entry(offsetDelta, uint64(len(delta)), encoded, delta)
}

// Bytes returns the pack, with a correct checksum.
func (p *RawPack) Bytes() []byte {
	data := binary.BigEndian.AppendUint32([]byte("PACK\x00\x00\x00\x02"), p.Count)
	data = append(data, p.entries.Bytes()...)
	sum := sha1.Sum(data)
	return append(data, sum[:]...)
}

// Delta joins instructions into a delta that claims the given sizes.
func Delta(baseSize, size uint64, instructions ...[]byte) []byte {
	return append(binary.AppendUvarint(binary.AppendUvarint(nil, baseSize), size), slices.Concat(instructions...)...)
}

// Copy is the delta instruction that takes up to 16 MiB of the base.
func Copy(offset, size uint32) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32([]byte{0xff}, offset), size)[:8]
}

// Insert is the delta instruction that adds up to 127 bytes.
func Insert(text string) []byte { return append([]byte{byte(len(text))}, text...) }

// Packets frames lines as pkt-lines, and ends them with a flush.
func Packets(lines ...string) []byte {
	var data []byte
	for _, line := range lines {
		data = fmt.Appendf(data, "%04x%s", len(line)+4, line)
	}
	return append(data, "0000"...)
}

// PushCommands frames commands of the form "old new ref", with capabilities on the first.
func PushCommands(capabilities string, commands ...string) []byte {
	return Packets(append([]string{commands[0] + "\x00" + capabilities}, commands[1:]...)...)
}

// Create is the command that makes a ref.
func Create(ref string, id object.ID) string {
	return strings.Join([]string{id.Format().Zero().String(), id.String(), ref}, " ")
}
