package object

import (
	"crypto/sha1" // file checksums only; object ids have collision detection
	"crypto/sha256"
	"errors"
	"hash"
	"strconv"
)

// ErrCollision reports content that looks like part of a SHA-1 collision attack.
var ErrCollision = errors.New("SHA-1 collision attack detected")

// Hasher computes object ids, with collision detection for SHA-1. It may be reused.
type Hasher struct {
	format  Format
	state   digest
	scratch [2 * sha256Size]byte
}

// NewHasher returns a Hasher; call Start before each object.
func (f Format) NewHasher() *Hasher { return &Hasher{format: f, state: f.newDigest()} }

// Start begins an object whose content will be written next.
func (h *Hasher) Start(t Type, size int64) {
	h.state.Reset()
	_, _ = h.Write(AppendHeader(h.scratch[:0], t, size))
}

// Write adds content. It never fails.
func (h *Hasher) Write(content []byte) (int, error) { return h.state.Write(content) }

// ID ends the object.
func (h *Hasher) ID() (ID, error) { return h.format.endObject(h.state, h.scratch[:0]) }

func (f Format) endObject(state digest, scratch []byte) (ID, error) {
	sum, collided := state.CollisionResistantSum(scratch)
	if collided {
		return f.Zero(), ErrCollision
	}
	return f.FromRaw(sum), nil
}

// Sum returns the id of a whole object.
func (h *Hasher) Sum(t Type, content []byte) (ID, error) {
	h.Start(t, int64(len(content)))
	_, _ = h.Write(content)
	return h.ID()
}

// Checkpoints holds a Hasher's state after each checkpointInterval bytes of one object, its header included.
type Checkpoints struct {
	states []byte
	count  int
}

const checkpointInterval = 1024

// WriteFromCheckpoint is Start and Write, and saves the object's checkpoints in own, whose memory it reuses.
// earlier has those of an object with the same type, size and first shared bytes, whose id was computed
// without error. Hashing resumes from the last one in that prefix, which saves half the work on the next
// version of a tree.
func (h *Hasher) WriteFromCheckpoint(t Type, content []byte, own, earlier *Checkpoints, shared int) (err error) {
	headerSize := len(AppendHeader(h.scratch[:0], t, int64(len(content))))
	own.count = min(earlier.count, (headerSize+shared)/checkpointInterval)
	own.states = own.states[:0]
	done := 0
	if own.count == 0 {
		h.Start(t, int64(len(content)))
	} else {
		stateSize := len(earlier.states) / earlier.count
		own.states = append(own.states, earlier.states[:own.count*stateSize]...)
		if err := h.state.UnmarshalBinary(own.states[len(own.states)-stateSize:]); err != nil {
			return err
		}
		done = own.count*checkpointInterval - headerSize
	}
	for next := (own.count+1)*checkpointInterval - headerSize; next <= len(content); next += checkpointInterval {
		_, _ = h.Write(content[done:next])
		if own.states, err = h.state.AppendBinary(own.states); err != nil {
			return err
		}
		own.count++
		done = next
	}
	_, err = h.Write(content[done:])
	return err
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
