package object

import (
	"crypto/sha1" // file checksums only; object ids use sha1cd
	"crypto/sha256"
	"encoding"
	"errors"
	"hash"
	"strconv"

	"github.com/pjbgf/sha1cd"
)

// ErrCollision reports content that looks like part of a SHA-1 collision attack.
var ErrCollision = errors.New("SHA-1 collision attack detected")

// Hasher computes object ids, with collision detection for SHA-1. It may be reused.
type Hasher struct {
	format  Format
	state   hash.Hash
	scratch [2 * sha256Size]byte
}

// NewHasher returns a Hasher; call Start before each object.
func (f Format) NewHasher() *Hasher {
	if f == SHA256 {
		return &Hasher{format: f, state: sha256.New()}
	}
	return &Hasher{format: f, state: sha1cd.New()}
}

// Start begins an object whose content will be written next.
func (h *Hasher) Start(t Type, size int64) {
	h.state.Reset()
	h.state.Write(AppendHeader(h.scratch[:0], t, size))
}

// Write adds content. It never fails.
func (h *Hasher) Write(content []byte) (int, error) { return h.state.Write(content) }

// ID ends the object.
func (h *Hasher) ID() (ID, error) {
	detector, ok := h.state.(sha1cd.CollisionResistantHash)
	if !ok {
		return h.format.FromRaw(h.state.Sum(h.scratch[:0])), nil
	}
	sum, collided := detector.CollisionResistantSum(h.scratch[:0])
	if collided {
		return h.format.Zero(), ErrCollision
	}
	return h.format.FromRaw(sum), nil
}

// Sum returns the id of a whole object.
func (h *Hasher) Sum(t Type, content []byte) (ID, error) {
	h.Start(t, int64(len(content)))
	h.state.Write(content)
	return h.ID()
}

// Checkpoints holds a Hasher's state after each checkpointInterval bytes of one object.
type Checkpoints [][]byte

const checkpointInterval = 2048

// WriteFromCheckpoint is Start and Write, and returns the object's checkpoints. It takes those of an
// earlier object with the same type, size and first shared bytes, and resumes from the last one in that
// prefix, which saves half the work on the next version of a tree. With none it hashes everything.
func (h *Hasher) WriteFromCheckpoint(t Type, content []byte, checkpoints Checkpoints, shared int) (Checkpoints, error) {
	steps := min(len(checkpoints), shared/checkpointInterval)
	own := append(make(Checkpoints, 0, len(content)/checkpointInterval), checkpoints[:steps]...)
	if steps == 0 {
		h.Start(t, int64(len(content)))
	} else if err := h.state.(encoding.BinaryUnmarshaler).UnmarshalBinary(checkpoints[steps-1]); err != nil {
		return nil, err
	}
	for content = content[steps*checkpointInterval:]; len(content) >= checkpointInterval; content = content[checkpointInterval:] {
		h.state.Write(content[:checkpointInterval])
		state, err := h.state.(encoding.BinaryMarshaler).MarshalBinary()
		if err != nil {
			return nil, err
		}
		own = append(own, state)
	}
	h.state.Write(content)
	return own, nil
}

// AppendHeader appends what precedes an object's content when it is hashed or stored loose.
func AppendHeader(dst []byte, t Type, size int64) []byte {
	dst = append(append(dst, t.String()...), ' ')
	return append(strconv.AppendInt(dst, size, 10), 0)
}

// NewChecksum returns the hash that ends packs and their indexes.
func (f Format) NewChecksum() hash.Hash {
	if f == SHA256 {
		return sha256.New()
	}
	return sha1.New() // guards against damage, not against an attacker
}

var emptyTrees = [...]ID{SHA1: emptyTree(SHA1), SHA256: emptyTree(SHA256)}

func emptyTree(f Format) ID {
	sum := f.NewChecksum()
	sum.Write(AppendHeader(nil, TypeTree, 0))
	return f.FromRaw(sum.Sum(nil))
}

// EmptyTree is the id of the tree with no entries, which every repository has without storing it.
func (f Format) EmptyTree() ID { return emptyTrees[f] }
