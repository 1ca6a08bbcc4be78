// Package reach answers what is reachable from what.
//
// Its Index records, for each commit, the parents and the objects that the commit introduces: those
// in its tree that no parent has at the same path. The objects of a fetch are then a walk over
// commits and a union of short lists. These facts never go stale, since ids name content; they say
// nothing about what is still stored. Whatever the index lacks is read from the objects.
package reach

import (
	"math"
	"slices"
	"sync/atomic"

	"packd/internal/object"
)

// commitNum numbers the commits of an Index, parents before children.
type commitNum uint32

const noObject Num = math.MaxUint32

type objectInfo struct {
	path     PathKey   // where it was first seen
	origin   commitNum // the first commit to introduce it; for a commit, itself
	previous Num       // what it replaced there, or noObject
}

type commitInfo struct {
	time          int64
	object, tree  Num
	parentsEnd    uint32
	introducedEnd uint32
}

// history is what an Index and a Batch have in common. P is how a parent is named.
type history[P Num | commitNum] struct {
	table      idTable
	kinds      []object.Type
	objects    []objectInfo
	commits    []commitInfo
	parents    []P
	introduced []Num
}

func (h *history[P]) parentsOf(c commitNum) []P {
	if c == 0 {
		return h.parents[:h.commits[0].parentsEnd]
	}
	return h.parents[h.commits[c-1].parentsEnd:h.commits[c].parentsEnd]
}

func (h *history[P]) introducedBy(c commitNum) []Num {
	if c == 0 {
		return h.introduced[:h.commits[0].introducedEnd]
	}
	return h.introduced[h.commits[c-1].introducedEnd:h.commits[c].introducedEnd]
}

// number returns the number of an id, giving it the next one if it is new.
func (h *history[P]) number(raw []byte, kind object.Type, info objectInfo) Num {
	n, added := h.table.add(raw)
	if added {
		h.kinds, h.objects = append(h.kinds, kind), append(h.objects, info)
	}
	return n
}

// endCommit closes the lists of parents and introduced objects that were just appended.
func (h *history[P]) endCommit(self, tree Num, time int64) {
	h.commits = append(h.commits, commitInfo{
		time: time, object: self, tree: tree,
		parentsEnd: uint32(len(h.parents)), introducedEnd: uint32(len(h.introduced)),
	})
}

// Commits is the number of commits held.
func (h *history[P]) Commits() int { return len(h.commits) }

// Index is an immutable reachability index. With a commit it holds all that the commit reaches.
type Index struct {
	history[commitNum]
	checkpoints *checkpoints
	// Slots has a word for each object, shared by all extensions of the index, in which
	// pack writers remember where the object is stored.
	Slots []atomic.Uint64
}

// NewIndex returns an empty index.
func NewIndex(format object.Format) *Index {
	return &Index{history: history[commitNum]{table: idTable{format: format}}, checkpoints: &checkpoints{}}
}

// ID names a numbered object.
func (x *Index) ID(n Num) object.ID { return x.table.id(n) }

// Path tells where a numbered object was first seen.
func (x *Index) Path(n Num) PathKey { return x.objects[n].path }

// Find returns an object's number.
func (x *Index) Find(id object.ID) (Num, bool) { return x.table.find(id) }

// Footprint estimates the memory that the index takes, in bytes.
func (x *Index) Footprint() int64 {
	return int64(len(x.table.ids) + 4*len(x.table.slots) + 25*len(x.objects) + 32*len(x.commits) + 4*len(x.introduced))
}

func (x *Index) commit(raw []byte) (commitNum, bool) {
	n, ok := x.table.findRaw(raw)
	if !ok || x.kinds[n] != object.TypeCommit {
		return 0, false
	}
	return x.objects[n].origin, true
}

// HasCommit reports whether id is an indexed commit.
func (x *Index) HasCommit(id object.ID) bool {
	_, ok := x.commit(id.Raw())
	return ok
}

// Extend returns an index that also holds the batch's commits, except those that it marks as left
// out and those whose parents are unknown. The two indexes share memory, so only the latest
// extension may be extended, by one goroutine at a time.
func (x *Index) Extend(b *Batch) *Index {
	next := *x
	next.table.reserve(x.table.count + b.table.count)
	next.table.ids = slices.Grow(next.table.ids, len(b.table.ids))
	next.objects = slices.Grow(next.objects, b.table.count)
	for c := range commitNum(len(b.commits)) {
		if !b.leftOut.Has(c) {
			next.addCommit(b, c)
		}
	}
	if next.table.count > len(next.Slots) {
		next.Slots = make([]atomic.Uint64, next.table.count+next.table.count/8)
		for i := range x.Slots {
			next.Slots[i].Store(x.Slots[i].Load())
		}
	}
	return &next
}

func (x *Index) addCommit(b *Batch, c commitNum) {
	commit, self := &b.commits[c], commitNum(len(x.commits))
	if _, known := x.table.findRaw(b.table.raw(commit.object)); known {
		return
	}
	if _, known := x.table.findRaw(b.table.raw(commit.tree)); !known && !slices.Contains(b.introducedBy(c), commit.tree) {
		return
	}
	parents := x.parents
	for _, parent := range b.parentsOf(c) {
		number, ok := x.commit(b.table.raw(parent))
		if !ok {
			return
		}
		parents = append(parents, number)
	}
	x.parents = parents
	own := x.number(b.table.raw(commit.object), object.TypeCommit, objectInfo{origin: self, previous: noObject})
	for _, local := range b.introducedBy(c) {
		info := objectInfo{path: b.objects[local].path, origin: self, previous: noObject}
		if previous := b.objects[local].previous; previous != noObject {
			if n, ok := x.table.findRaw(b.table.raw(previous)); ok {
				info.previous = n
			}
		}
		x.introduced = append(x.introduced, x.number(b.table.raw(local), b.kinds[local], info))
	}
	tree, _ := x.table.findRaw(b.table.raw(commit.tree))
	x.endCommit(own, tree, commit.time)
}

// Since returns, as a batch, the commits that were added after the first count.
func (x *Index) Since(count int) *Batch {
	b := newBatch(x.table.format)
	local := func(n Num) Num {
		return b.number(x.table.raw(n), x.kinds[n], objectInfo{path: x.objects[n].path, previous: noObject})
	}
	for c := commitNum(count); int(c) < len(x.commits); c++ {
		for _, parent := range x.parentsOf(c) {
			b.parents = append(b.parents, local(x.commits[parent].object))
		}
		for _, n := range x.introducedBy(c) {
			copied := local(n)
			if previous := x.objects[n].previous; previous != noObject {
				previous = local(previous)
				b.objects[copied].previous = previous
			}
			b.introduced = append(b.introduced, copied)
		}
		b.endCommit(local(x.commits[c].object), local(x.commits[c].tree), x.commits[c].time)
	}
	return b
}
