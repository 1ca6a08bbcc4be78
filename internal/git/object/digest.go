package object

import (
	"crypto/sha256"
	"encoding"
	"hash"
	"io"

	"github.com/pjbgf/sha1cd"

	"packd/internal/git/sha1batch"
)

// digest hashes one message after another.
type digest interface {
	io.Writer
	encoding.BinaryAppender
	encoding.BinaryUnmarshaler
	Reset()
	CollisionResistantSum(dst []byte) (sum []byte, collided bool)
}

// portableSHA1 is for processors that package sha1batch does not run on.
type portableSHA1 struct{ sha1cd.CollisionResistantHash }

func (d portableSHA1) AppendBinary(dst []byte) ([]byte, error) {
	saved, err := d.CollisionResistantHash.(encoding.BinaryMarshaler).MarshalBinary()
	return append(dst, saved...), err
}

func (d portableSHA1) UnmarshalBinary(saved []byte) error {
	return d.CollisionResistantHash.(encoding.BinaryUnmarshaler).UnmarshalBinary(saved)
}

type plainSHA256 struct{ hash.Hash }

func (d plainSHA256) AppendBinary(dst []byte) ([]byte, error) {
	return d.Hash.(encoding.BinaryAppender).AppendBinary(dst)
}

func (d plainSHA256) UnmarshalBinary(saved []byte) error {
	return d.Hash.(encoding.BinaryUnmarshaler).UnmarshalBinary(saved)
}

func (d plainSHA256) CollisionResistantSum(dst []byte) ([]byte, bool) { return d.Sum(dst), false }

func (f Format) newDigest() digest {
	switch {
	case f == SHA256:
		return plainSHA256{sha256.New()}
	case sha1batch.Available():
		return new(sha1batch.Digest)
	}
	return portableSHA1{sha1cd.New().(sha1cd.CollisionResistantHash)}
}
