// Package delta reads and writes Git's delta format: copies from a base, and literal inserts.
package delta

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
)

// MaxHeaderSize bounds the two sizes that begin a delta.
const MaxHeaderSize = 2 * binary.MaxVarintLen64

const (
	copyFlag    = 0x80
	defaultCopy = 0x10000 // the length that a copy with no length bytes means
	maxInsert   = 0x7f
)

// ErrCorrupt reports a delta that does not fit its base or its own sizes.
var ErrCorrupt = errors.New("corrupt delta")

// Delta is a parsed header with the instructions that follow it.
type Delta struct {
	BaseSize, ResultSize int64
	instructions         []byte
}

// Parse reads the header. The first MaxHeaderSize bytes are enough to learn the sizes.
func Parse(data []byte) (Delta, error) {
	var sizes [2]int64
	for i := range sizes {
		size, n := binary.Uvarint(data)
		if n <= 0 || size > math.MaxInt64/2 {
			return Delta{}, ErrCorrupt
		}
		sizes[i] = int64(size)
		data = data[n:]
	}
	return Delta{BaseSize: sizes[0], ResultSize: sizes[1], instructions: data}, nil
}

// Check verifies, without expanding anything, that the delta turns base into exactly ResultSize bytes.
func (d Delta) Check(base []byte) error { return d.run(nil, base) }

// Apply fills result, which must be ResultSize bytes long.
func (d Delta) Apply(result, base []byte) error { return d.run(result, base) }

func (d Delta) run(result, base []byte) error {
	if int64(len(base)) != d.BaseSize {
		return ErrCorrupt
	}
	var done int64
	for rest := d.instructions; len(rest) > 0; {
		var op instruction
		op, rest = nextInstruction(rest)
		switch {
		case !op.fits(d.BaseSize, d.ResultSize-done):
			return ErrCorrupt
		case result == nil:
		case op.insert != nil:
			copy(result[done:], op.insert)
		default:
			copy(result[done:], base[op.offset:op.offset+op.length])
		}
		done += op.length
	}
	if done != d.ResultSize {
		return ErrCorrupt
	}
	return nil
}

// instruction inserts bytes, or else copies them from the base. An invalid one has no length.
type instruction struct {
	insert         []byte
	offset, length int64
}

func (op *instruction) fits(baseSize, room int64) bool {
	return op.length > 0 && op.length <= room && (op.insert != nil || op.offset+op.length <= baseSize)
}

func nextInstruction(instructions []byte) (op instruction, rest []byte) {
	code, rest := instructions[0], instructions[1:]
	if code&copyFlag == 0 {
		if int(code) > len(rest) {
			return op, nil
		}
		return instruction{insert: rest[:code], length: int64(code)}, rest[code:]
	}
	// The low seven bits say which of four offset bytes and three length bytes follow.
	present := code &^ copyFlag
	count := bits.OnesCount8(present)
	if count > len(rest) {
		return op, nil
	}
	var fields uint64
	for _, b := range rest[:count] {
		fields |= uint64(b) << (8 * bits.TrailingZeros8(present) & 63)
		present &= present - 1
	}
	return instruction{offset: int64(fields & math.MaxUint32), length: int64(cmp.Or(fields>>32, defaultCopy))}, rest[count:]
}
