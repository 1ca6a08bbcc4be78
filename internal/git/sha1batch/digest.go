package sha1batch

import (
	"encoding/binary"
	"errors"
)

const (
	sumSize    = 20
	lengthSize = 8
)

// Digest hashes one message after another. It must be [Available]; call Reset before each message.
type Digest struct {
	batch   batch
	length  uint64
	partial [2 * blockSize]byte // the bytes after the last whole block, and room for the padding
}

// Reset begins a message.
func (d *Digest) Reset() {
	d.batch.restart(state{3: 0x67452301, 2: 0xefcdab89, 1: 0x98badcfe, 0: 0x10325476, 7: 0xc3d2e1f0})
	d.length = 0
}

// Write adds to the message. It never fails.
func (d *Digest) Write(data []byte) (int, error) {
	blocks, rest := d.split(data)
	d.batch.add(blocks)
	copy(d.partial[:], rest)
	return len(data), nil
}

// WriteTwo adds to the messages of two Digests, which is faster than one after the other.
func WriteTwo(a *Digest, aData []byte, b *Digest, bData []byte) {
	aBlocks, aRest := a.split(aData)
	bBlocks, bRest := b.split(bData)
	addTwo(&a.batch, aBlocks, &b.batch, bBlocks)
	copy(a.partial[:], aRest)
	copy(b.partial[:], bRest)
}

// split counts data and fills the partial block from it. It returns the whole blocks after that, and the rest.
func (d *Digest) split(data []byte) (blocks, rest []byte) {
	held := int(d.length % blockSize)
	d.length += uint64(len(data))
	if held > 0 {
		taken := copy(d.partial[held:blockSize], data)
		if held+taken < blockSize {
			return nil, nil
		}
		d.batch.add(d.partial[:blockSize])
		data = data[taken:]
	}
	whole := len(data) / blockSize * blockSize
	return data[:whole], data[whole:]
}

// CollisionResistantSum ends the message, appends its sum to dst, and reports whether it is part of an attack.
func (d *Digest) CollisionResistantSum(dst []byte) ([]byte, bool) {
	held := int(d.length % blockSize)
	last := d.partial[:(held+lengthSize)/blockSize*blockSize+blockSize]
	clear(last[held:])
	last[held] = 0x80
	binary.BigEndian.PutUint64(last[len(last)-lengthSize:], 8*d.length)
	d.batch.add(last)
	return d.appendState(dst), d.batch.collided()
}

func (d *Digest) appendState(dst []byte) []byte {
	for _, place := range statePlaces {
		dst = binary.BigEndian.AppendUint32(dst, d.batch.state()[place])
	}
	return dst
}

// AppendBinary saves the state after a whole number of blocks. It saves no verdict, so resume from it
// only if the message that it is part of has ended as no attack.
func (d *Digest) AppendBinary(dst []byte) ([]byte, error) {
	if d.length%blockSize != 0 {
		return nil, errors.New("save a hash state: it is inside a block")
	}
	return binary.BigEndian.AppendUint64(d.appendState(dst), d.length), nil
}

// UnmarshalBinary begins a message from what AppendBinary saved.
func (d *Digest) UnmarshalBinary(saved []byte) error {
	if len(saved) != sumSize+lengthSize {
		return errors.New("restore a hash state: it has the wrong length")
	}
	var from state
	for i, place := range statePlaces {
		from[place] = binary.BigEndian.Uint32(saved[4*i:])
	}
	d.batch.restart(from)
	d.length = binary.BigEndian.Uint64(saved[sumSize:])
	return nil
}
