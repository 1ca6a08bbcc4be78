package nostr

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"maps"
	"math"
	"slices"
	"strconv"
)

// A term is one thing that a filter can ask of an event: its id, author, kind or address, or one
// of its tags. The store and the live feed both index by term, so they cannot disagree on a match.
// Terms are hashed because a tag may be longer than a database key, and may hold NUL.
type term [16]byte

func newTerm(field byte, value string) term {
	sum := sha256.Sum256(append([]byte{field}, value...))
	return term(sum[:])
}

// Tags use their letter as the field; these are the rest.
var anyTerm = newTerm('*', "")

func idTerm(id ID) term          { return newTerm('=', string(id[:])) }
func authorTerm(key PubKey) term { return newTerm('@', string(key[:])) }
func kindTerm(kind Kind) term    { return newTerm('?', strconv.Itoa(int(kind))) }
func addressTerm(a Address) term { return newTerm(':', a.String()) }

// termSet is sorted and has no repeats.
type termSet []term

func compareTerms(a, b term) int { return bytes.Compare(a[:], b[:]) }

func newTermSet(terms []term) termSet {
	slices.SortFunc(terms, compareTerms)
	return slices.Compact(terms)
}

func termsOf[T any](values []T, termOf func(T) term) termSet {
	terms := make([]term, len(values))
	for i, value := range values {
		terms[i] = termOf(value)
	}
	return newTermSet(terms)
}

func (s termSet) intersects(other termSet) bool {
	if len(s) > len(other) {
		s, other = other, s
	}
	return slices.ContainsFunc(s, func(t term) bool {
		_, found := slices.BinarySearchFunc(other, t, compareTerms)
		return found
	})
}

func (e *Event) terms() termSet {
	terms := []term{anyTerm, idTerm(e.ID), authorTerm(e.PubKey), kindTerm(e.Kind)}
	if address, ok := e.Address(); ok {
		terms = append(terms, addressTerm(address))
	}
	for _, tag := range e.Tags {
		if letter, ok := letterOf(tag.Name()); ok && len(tag) > 1 {
			terms = append(terms, newTerm(byte(letter), tag.Value()))
		}
	}
	return newTermSet(terms)
}

// A plan is a filter translated into terms.
type plan struct {
	primary      termSet   // the field likely to match the fewest events: look these up
	repeats      bool      // an event may have several of them
	others       []termSet // an event needs one term of each
	kinds        []Kind    // sorted; nil: any
	since, until Time
}

func (f Filter) plan() plan {
	p := plan{until: math.MaxInt64}
	if f.Since != nil {
		p.since = *f.Since
	}
	if f.Until != nil {
		p.until = *f.Until
	}
	switch fields := f.fields(); {
	case f.Kinds != nil && len(f.Kinds) == 0:
	case len(fields) > 0:
		p.primary = fields[0]
		p.others = fields[1:]
		p.kinds = slices.Compact(slices.Sorted(slices.Values(f.Kinds)))
		p.repeats = len(p.primary) > 1 && len(f.Tags) > 0
	case f.Kinds != nil:
		p.primary = termsOf(f.Kinds, kindTerm)
	default:
		p.primary = termSet{anyTerm}
	}
	return p
}

// fields lists the filter's fields except kinds, the most selective first.
func (f Filter) fields() []termSet {
	var fields []termSet
	if f.IDs != nil {
		fields = append(fields, termsOf(f.IDs, idTerm))
	}
	if f.Addresses != nil {
		fields = append(fields, termsOf(f.Addresses, addressTerm))
	}
	letters := slices.SortedFunc(maps.Keys(f.Tags), func(a, b Letter) int {
		return cmp.Or(cmp.Compare(a.frequency(), b.frequency()), cmp.Compare(a, b))
	})
	for _, letter := range letters {
		fields = append(fields, termsOf(f.Tags[letter], func(value string) term { return newTerm(byte(letter), value) }))
	}
	if f.Authors != nil {
		fields = append(fields, termsOf(f.Authors, authorTerm))
	}
	return fields
}

// frequency guesses how many events share a value: few point at one event, more at one repository,
// and most carry a label or a kind.
func (l Letter) frequency() int {
	switch l | 0x20 {
	case 'e', 'q', 'd':
		return 0
	case 'a':
		return 1
	}
	return 2
}

// matchesRest checks everything but the primary field, by which the event was found.
func (p *plan) matchesRest(e *Event, terms termSet) bool {
	if e.CreatedAt < p.since || e.CreatedAt > p.until {
		return false
	}
	if _, found := slices.BinarySearch(p.kinds, e.Kind); p.kinds != nil && !found {
		return false
	}
	return !slices.ContainsFunc(p.others, func(field termSet) bool { return !field.intersects(terms) })
}
