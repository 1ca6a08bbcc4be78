package reach

import (
	"sync"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
)

// Slots has a word for each object, in which pack writers cache where the object is stored.
type Slots = mapped.Table[atomic.Uint64]

// slotCache is shared by the indexes that number objects alike.
type slotCache struct {
	mu    sync.Mutex
	slots *Slots
}

// Slots returns the index's slots, making them on first use.
func (x *Index) Slots() *Slots {
	cache := x.slots
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.slots == nil || len(cache.slots.Items) < x.Objects() {
		cache.slots = mapped.NewTable[atomic.Uint64](x.Objects() + x.Objects()/4)
	}
	return cache.slots
}

func (cache *slotCache) memorySize() limits.Bytes {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.slots == nil {
		return 0
	}
	return limits.Bytes(8 * len(cache.slots.Items))
}

// Replacing returns x with the slots of old, if both number their objects alike. The base of x must
// have been written from old, or from an index that old extends.
func (x *Index) Replacing(old *Index) *Index {
	alike := x.Objects() == old.Objects()
	err := old.Read(func() error {
		for n := Num(x.base.objectCount); alike && int(n) < x.Objects(); n++ {
			alike = x.ID(n) == old.ID(n)
		}
		return nil
	})
	if err != nil || !alike {
		return x
	}
	next := *x
	next.slots = old.slots
	return &next
}
