package delta

import (
	"encoding/binary"
	"math/bits"
	"sync"
)

const (
	blockSize  = 16 // the unit of the base that is indexed, and so the shortest match that is found
	maxProbes  = 48 // blocks tried at one position, which bounds the time on repetitive data
	goodEnough = 4096
)

// Index finds the parts of other data in one base. It is safe for concurrent use.
type Index struct {
	base  []byte
	from  int // where the first block begins
	shift uint
	first []uint32 // by hash: the earliest block, counted from 1
	next  []uint32 // by block: the following one with the same hash
}

// NewIndex indexes base, which it borrows. The base must be smaller than 2 GiB.
func NewIndex(base []byte) *Index {
	x := &Index{}
	x.reset(base, 0, len(base))
	return x
}

// reset indexes a part of base, and reuses the index's memory.
func (x *Index) reset(base []byte, from, to int) {
	from -= from % blockSize
	blocks := (to - from) / blockSize
	width := bits.Len(uint(blocks)) + 1
	size := 1<<width + blocks + 1
	table := x.first[:0]
	if cap(table) < size {
		table = make([]uint32, size)
	} else {
		table = table[:size]
		clear(table[:1<<width])
	}
	*x = Index{base: base, from: from, shift: uint(64 - width), first: table[:1<<width], next: table[1<<width:]}
	for block := blocks; block > 0; block-- {
		at := from + (block-1)*blockSize
		if block > 1 && [blockSize]byte(base[at:]) == [blockSize]byte(base[at-blockSize:]) {
			continue // the start of a run matches further than its middle
		}
		slot := x.slot(base[at:])
		x.next[block] = x.first[slot]
		x.first[slot] = uint32(block)
	}
}

func (x *Index) slot(block []byte) uint64 {
	const oddA, oddB = 0x9e3779b97f4a7c15, 0xc2b2ae3d27d4eb4f
	return (binary.LittleEndian.Uint64(block)*oddA + binary.LittleEndian.Uint64(block[8:])*oddB) >> (x.shift & 63)
}

// Encode returns a delta from the base to target, or nil if that would exceed maxSize bytes.
func (x *Index) Encode(target []byte, maxSize int) []byte { return x.encode(target, 0, 0, maxSize) }

var indexes = sync.Pool{New: func() any { return new(Index) }}

// Between is Encode for a base that is used once. It indexes only what lies between the common start and end.
func Between(base, target []byte, maxSize int) []byte {
	prefix := CommonPrefix(base, target)
	if prefix < blockSize {
		prefix = 0
	}
	suffix := commonSuffix(base[prefix:], target[prefix:])
	if suffix < blockSize {
		suffix = 0
	}
	x := indexes.Get().(*Index)
	defer indexes.Put(x)
	defer func() { x.base = nil }()
	// Much new content may well repeat other parts of the base.
	if len(target)-prefix-suffix > len(target)/2 {
		x.reset(base, 0, len(base))
	} else {
		x.reset(base, prefix, len(base)-suffix)
	}
	return x.encode(target, prefix, suffix, maxSize)
}

// encode copies so many bytes from the base's start and end, and searches for the rest.
func (x *Index) encode(target []byte, prefix, suffix, maxSize int) []byte {
	out := binary.AppendUvarint(make([]byte, 0, 128), uint64(len(x.base)))
	out = binary.AppendUvarint(out, uint64(len(target)))
	out = appendCopy(out, 0, prefix)
	target = target[:len(target)-suffix]
	pending := prefix // where the bytes that are not yet encoded begin
	for at := prefix; at+blockSize <= len(target); {
		block := x.first[x.slot(target[at:])]
		var best match
		if block != 0 {
			best = x.longest(block, target, at, pending)
		}
		if best.length == 0 {
			// A later match may still reach back over one block's worth of these bytes.
			at++
			if len(out)+at-pending-blockSize > maxSize {
				return nil
			}
			continue
		}
		out = appendCopy(appendInsert(out, target[pending:best.target]), best.base, best.length)
		at = best.target + best.length
		pending = at
	}
	out = appendCopy(appendInsert(out, target[pending:]), len(x.base)-suffix, suffix)
	if len(out) > maxSize {
		return nil
	}
	return out
}

type match struct{ base, target, length int }

// longest tries the blocks of one chain at target[at:], growing each match back as far as floor.
func (x *Index) longest(block uint32, target []byte, at, floor int) (best match) {
	for probes := 0; block != 0 && probes < maxProbes && best.length < goodEnough; probes++ {
		from := x.from + int(block-1)*blockSize
		block = x.next[block]
		ahead := CommonPrefix(x.base[from:], target[at:])
		if ahead < blockSize {
			continue
		}
		behind := 0
		for behind < from && behind < at-floor && x.base[from-behind-1] == target[at-behind-1] {
			behind++
		}
		if ahead+behind > best.length {
			best = match{base: from - behind, target: at - behind, length: ahead + behind}
		}
	}
	return best
}

// CommonPrefix is the number of bytes at the start of a and b that are equal.
func CommonPrefix(a, b []byte) int {
	const stride = 256 // long enough for the runtime's vector comparison to pay
	limit := min(len(a), len(b))
	n := 0
	for n+8 <= limit {
		if diff := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
		n += 8
		if n == 32 {
			for n+stride <= limit && string(a[n:n+stride]) == string(b[n:n+stride]) {
				n += stride
			}
		}
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}

func commonSuffix(a, b []byte) int {
	const stride = 256
	n, limit := 0, min(len(a), len(b))
	for n+stride <= limit && string(a[len(a)-n-stride:len(a)-n]) == string(b[len(b)-n-stride:len(b)-n]) {
		n += stride
	}
	for n < limit && a[len(a)-n-1] == b[len(b)-n-1] {
		n++
	}
	return n
}

func appendInsert(out, literal []byte) []byte {
	for len(literal) > 0 {
		n := min(len(literal), maxInsert)
		out = append(append(out, byte(n)), literal[:n]...)
		literal = literal[n:]
	}
	return out
}

// appendCopy keeps each instruction to 64 KiB, as version 2 packs do.
func appendCopy(out []byte, offset, length int) []byte {
	for length > 0 {
		n := min(length, defaultCopy)
		op := len(out)
		out = append(out, copyFlag)
		fields := uint64(offset) | uint64(n%defaultCopy)<<32
		for i := range 7 {
			if b := byte(fields >> (8 * i)); b != 0 {
				out[op] |= 1 << i
				out = append(out, b)
			}
		}
		offset, length = offset+n, length-n
	}
	return out
}
