package object

import "packd/internal/git/sha1batch"

// PairHasher computes the ids of two objects at a time, which is faster than a Hasher.
// Each object has one of two places, from Add until Next returns it.
type PairHasher struct {
	digests [2]sha1batch.Digest
	rest    [2][]byte // still to be hashed
	taken   [2]bool
	scratch [2 * sha1Size]byte
}

// NewPairHasher returns nil unless the format and the processor gain from one.
func (f Format) NewPairHasher() *PairHasher {
	if f != SHA1 || !sha1batch.Available() {
		return nil
	}
	return &PairHasher{}
}

// Full reports that Next must be called before Add.
func (h *PairHasher) Full() bool { return h.taken[0] && h.taken[1] }

// Empty reports that Add must be called before Next.
func (h *PairHasher) Empty() bool { return !h.taken[0] && !h.taken[1] }

// Add begins an object. Its content must not change until Next has returned its place.
func (h *PairHasher) Add(t Type, content []byte) (place int) {
	if h.taken[0] {
		place = 1
	}
	h.taken[place] = true
	h.rest[place] = content
	h.digests[place].Reset()
	_, _ = h.digests[place].Write(AppendHeader(h.scratch[:0], t, int64(len(content))))
	return place
}

// Next hashes until one object ends, and returns that one.
func (h *PairHasher) Next() (place int, id ID, err error) {
	if !h.taken[0] || h.taken[1] && len(h.rest[1]) < len(h.rest[0]) {
		place = 1
	}
	other := 1 - place
	shared := min(len(h.rest[place]), len(h.rest[other]))
	sha1batch.WriteTwo(&h.digests[place], h.rest[place], &h.digests[other], h.rest[other][:shared])
	h.rest[other] = h.rest[other][shared:]
	h.rest[place] = nil
	h.taken[place] = false
	id, err = SHA1.endObject(&h.digests[place], h.scratch[:0])
	return place, id, err
}
