// Package delta reads and writes Git's delta format: copies from a base, and literal inserts.
package delta

import (
	"encoding/binary"
	"errors"
	"math"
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
		var piece []byte
		if piece, rest = nextPiece(rest, base); piece == nil || int64(len(piece)) > d.ResultSize-done {
			return ErrCorrupt
		}
		if result != nil {
			copy(result[done:], piece)
		}
		done += int64(len(piece))
	}
	if done != d.ResultSize {
		return ErrCorrupt
	}
	return nil
}

// nextPiece returns the bytes that the first instruction yields, or nil if it is invalid.
func nextPiece(instructions, base []byte) (piece, rest []byte) {
	op, rest := instructions[0], instructions[1:]
	if op&copyFlag == 0 {
		if op == 0 || int(op) > len(rest) {
			return nil, nil
		}
		return rest[:op], rest[op:]
	}
	// The low seven bits say which of four offset bytes and three length bytes follow.
	var fields uint64
	for i := range 7 {
		if op&(1<<i) != 0 {
			if len(rest) == 0 {
				return nil, nil
			}
			fields = fields | uint64(rest[0])<<(8*i)
			rest = rest[1:]
		}
	}
	offset, length := fields&math.MaxUint32, fields>>32
	if length == 0 {
		length = defaultCopy
	}
	if offset+length > uint64(len(base)) {
		return nil, nil
	}
	return base[offset : offset+length], rest
}
