package reach

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"packd/internal/git/object"
)

// Num is an object's dense number in an Index.
type Num uint32

// A random multiplier keeps an attacker from crafting ids that collide in one slot.
var slotMultiplier = rand.Uint64() | 1

// idTable numbers ids in the order they are added. A copy keeps seeing just the ids that it had,
// and may be read while one goroutine adds to the original.
type idTable struct {
	format object.Format
	count  int
	ids    []byte
	// A slot is zero, or an id's hash above its number plus one. The hash keeps a probe from
	// visiting ids that only share the slot, which would each be a cache miss.
	slots []atomic.Uint64
}

func (t *idTable) id(n Num) object.ID { return t.format.FromRaw(t.raw(n)) }

func (t *idTable) raw(n Num) []byte {
	size := t.format.Size()
	return t.ids[int(n)*size:][:size]
}

func hashOf(raw []byte) uint64 { return binary.LittleEndian.Uint64(raw) * slotMultiplier >> 32 }

// probe returns the number of raw, or else the free slot where it belongs.
func (t *idTable) probe(raw []byte) (n Num, slot uint64, ok bool) {
	hash := hashOf(raw)
	mask := uint64(len(t.slots) - 1)
	for slot = hash & mask; ; slot = (slot + 1) & mask {
		value := t.slots[slot].Load()
		if value == 0 {
			return 0, slot, false
		}
		if n = Num(value) - 1; value>>32 == hash && int(n) < t.count && string(t.raw(n)) == string(raw) {
			return n, slot, true
		}
	}
}

func (t *idTable) findRaw(raw []byte) (Num, bool) {
	if t.count == 0 {
		return 0, false
	}
	n, _, ok := t.probe(raw)
	return n, ok
}

// reserve makes room for count ids in all.
func (t *idTable) reserve(count int) {
	if 4*count < 3*len(t.slots) {
		return
	}
	old := t.slots
	t.slots = make([]atomic.Uint64, 1<<bits.Len(uint(count+count/2+1)))
	mask := uint64(len(t.slots) - 1)
	for i := range old {
		if value := old[i].Load(); value != 0 {
			slot := value >> 32 & mask
			for t.slots[slot].Load() != 0 {
				slot = (slot + 1) & mask
			}
			t.slots[slot].Store(value)
		}
	}
}

func (t *idTable) add(raw []byte) (n Num, added bool) {
	t.reserve(t.count + 1)
	n, slot, ok := t.probe(raw)
	if ok {
		return n, false
	}
	t.ids = append(t.ids, raw...)
	t.count++
	t.slots[slot].Store(hashOf(raw)<<32 | uint64(t.count))
	return Num(t.count - 1), true
}
