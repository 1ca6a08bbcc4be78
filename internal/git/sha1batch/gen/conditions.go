package main

import (
	"math/bits"
	"math/rand/v2"
	"slices"

	"github.com/pjbgf/sha1cd/ubc"
)

// bit is one bit of a block's 80 expanded words: 32 times the word, plus the place in it.
type bit int

const (
	wordCount   = 80
	bitCount    = 32 * wordCount
	vectorCount = 32 // disturbance vectors
)

// condition says that two bits are equal, or that they differ.
type condition struct {
	first, second bit
	differ        bool
}

// samples holds, for each bit, its values in expanded blocks that meet one vector's conditions.
// Two bits that no condition ties agree in all of them with a chance of 2^-255.
type samples struct {
	count  int
	values [bitCount][sampleCount / 64]uint64
}

const sampleCount = 256

func (s *samples) add(words *[wordCount]uint32) {
	for b := range s.values {
		s.values[b][s.count/64] |= uint64(words[b/32]>>(b%32)&1) << (s.count % 64)
	}
	s.count++
}

// conditions ties each bit to the first one that always equals it, or always differs from it.
func (s *samples) conditions() (found []condition) {
	firstWith := map[[sampleCount / 64]uint64]bit{}
	for b, values := range s.values {
		inverse := values
		for i := range inverse {
			inverse[i] = ^inverse[i]
		}
		if first, ok := firstWith[values]; ok {
			found = append(found, condition{first, bit(b), false})
		} else if first, ok := firstWith[inverse]; ok {
			found = append(found, condition{first, bit(b), true})
		} else {
			firstWith[values] = bit(b)
		}
	}
	return found
}

// findConditions learns each disturbance vector's unavoidable bit conditions from sha1cd's own filter.
func findConditions() (conditions [vectorCount][]condition) {
	random := rand.NewPCG(1, 2)
	sampled := make([]samples, vectorCount)
	var words [wordCount]uint32
	for wanted := ^uint32(0); wanted != 0; {
		for i := range words {
			words[i] = uint32(random.Uint64())
		}
		for met := ubc.CalculateDvMask(&words) & wanted; met != 0; met &= met - 1 {
			vector := bits.TrailingZeros32(met)
			sampled[vector].add(&words)
			if sampled[vector].count == sampleCount {
				wanted &^= 1 << vector
			}
		}
	}
	for vector := range conditions {
		conditions[vector] = sampled[vector].conditions()
	}
	return conditions
}

// testedBits lists, in order, the bits that any condition names.
func testedBits(conditions [vectorCount][]condition) (tested []bit) {
	for _, c := range slices.Concat(conditions[:]...) {
		tested = append(tested, c.first, c.second)
	}
	slices.Sort(tested)
	return slices.Compact(tested)
}
