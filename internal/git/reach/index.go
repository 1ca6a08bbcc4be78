// Package reach answers what is reachable from what.
//
// Its Index records, for each commit, the parents and the objects that the commit introduces: those
// in its tree that no parent has at the same path. The objects of a fetch are then a walk over
// commits and a union of short lists. These facts never go stale, since ids name content; they say
// nothing about what is still stored. Whatever the index lacks is read from the objects.
package reach

import (
	"math"
	"sync/atomic"

	"packd/internal/git/object"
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
	abridged   []commitNum // ascending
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
		h.kinds = append(h.kinds, kind)
		h.objects = append(h.objects, info)
	}
	return n
}

// abridge marks the commit whose lists are being appended.
func (h *history[P]) abridge() { h.abridged = append(h.abridged, commitNum(len(h.commits))) }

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
	// pack writers cache where the object is stored.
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

// MemorySize estimates the memory that the index takes, in bytes.
func (x *Index) MemorySize() int64 {
	return int64(len(x.table.ids) + 8*len(x.table.slots) + 25*len(x.objects) + 32*len(x.commits) + 4*(len(x.parents)+len(x.introduced)))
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
