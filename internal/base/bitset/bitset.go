// Package bitset holds sets of densely numbered things.
package bitset

import (
	"iter"
	"math/bits"
)

// Set is a set of numbers below a fixed size. A nil Set is empty.
type Set[N ~uint32] []uint64

// New returns an empty set for numbers below size.
func New[N ~uint32](size int) Set[N] { return make(Set[N], (size+63)/64) }

// Has reports whether n is in the set. It may be beyond the size.
func (s Set[N]) Has(n N) bool { return int(n/64) < len(s) && s[n/64]&(1<<(n%64)) != 0 }

// Add puts n in the set.
func (s Set[N]) Add(n N) { s[n/64] |= 1 << (n % 64) }

// AddAll puts the members of a set that is no larger in this one.
func (s Set[N]) AddAll(other Set[N]) {
	for i, word := range other {
		s[i] |= word
	}
}

// Count is the number of members.
func (s Set[N]) Count() (total int) {
	for _, word := range s {
		total += bits.OnesCount64(word)
	}
	return total
}

// All yields the members in rising order.
func (s Set[N]) All() iter.Seq[N] {
	return func(yield func(N) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(N(i*64 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
