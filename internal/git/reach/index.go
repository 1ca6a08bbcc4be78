// Package reach answers what is reachable from what.
//
// Its Index records, for each commit, the parents and the objects that the commit introduces: those
// in its tree that no parent has at the same path. The objects of a fetch are then a walk over
// commits and a union of short lists. These facts never go stale, since ids name content; they say
// nothing about what is still stored. Whatever the index lacks is read from the objects.
package reach

import (
	"iter"
	"runtime"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// Index is an immutable reachability index. With a commit it holds all that the commit reaches.
//
// Its base is mapped, and may turn out to be damaged at any read. A Graph then does without it.
// Methods that return no error, and those of a Selection, must be called under [Index.Read].
type Index struct {
	base  *base
	tail  history[commitNum] // what came after the base; it numbers on from there
	slots *slotCache
}

// NewIndex returns an empty index.
func NewIndex(format object.Format) *Index {
	return &Index{base: &base{}, tail: history[commitNum]{table: idTable{format: format}}, slots: &slotCache{}}
}

func (x *Index) format() object.Format { return x.tail.table.format }

// Commits is the number of commits held. It reads no mapped memory.
func (x *Index) Commits() int { return int(x.base.commitCount) + len(x.tail.commits) }

// Objects is the number of objects held. It reads no mapped memory.
func (x *Index) Objects() int { return int(x.base.objectCount) + x.tail.table.count }

// TailObjects is how many of those are on the heap.
func (x *Index) TailObjects() int { return x.tail.table.count }

// MemorySize estimates the memory that the index takes, apart from its mapped file.
func (x *Index) MemorySize() limits.Bytes {
	t := &x.tail
	return x.slots.memorySize() +
		limits.Bytes(len(t.table.ids)+8*len(t.table.slots)+17*len(t.objects)+24*len(t.commits)+4*(len(t.parents)+len(t.introduced)))
}

// ID names a numbered object.
func (x *Index) ID(n Num) object.ID {
	id := x.format().FromRaw(x.raw(n))
	runtime.KeepAlive(x)
	return id
}

// Path tells where a numbered object was first seen.
func (x *Index) Path(n Num) PathKey { return x.info(n).path }

// Find returns an object's number.
func (x *Index) Find(id object.ID) (Num, bool) { return x.findRaw(id.Raw()) }

func (x *Index) findRaw(raw []byte) (Num, bool) {
	if n, ok := x.tail.table.findRaw(raw); ok {
		return Num(x.base.objectCount) + n, true
	}
	return x.base.find(raw)
}

func (x *Index) raw(n Num) []byte {
	if first := Num(x.base.objectCount); n >= first {
		return x.tail.table.raw(n - first)
	}
	return x.base.raw(n)
}

func (x *Index) kind(n Num) object.Type {
	if first := Num(x.base.objectCount); n >= first {
		return x.tail.kinds[n-first]
	}
	return x.base.kinds.at(int(n))
}

func (x *Index) info(n Num) objectInfo {
	if first := Num(x.base.objectCount); n >= first {
		return x.tail.objects[n-first]
	}
	return x.base.objects.at(int(n))
}

func (x *Index) commitAt(c commitNum) commitInfo {
	if first := commitNum(x.base.commitCount); c >= first {
		return x.tail.commits[c-first]
	}
	return x.base.commits.at(int(c))
}

func (x *Index) commitID(c commitNum) object.ID { return x.ID(x.commitAt(c).object) }

func (x *Index) parentsOf(c commitNum) []commitNum {
	if first := commitNum(x.base.commitCount); c >= first {
		return x.tail.parentsOf(c - first)
	}
	return x.base.parentsOf(c)
}

func (x *Index) introducedBy(c commitNum) []Num {
	if first := commitNum(x.base.commitCount); c >= first {
		return x.tail.introducedBy(c - first)
	}
	return x.base.introducedBy(c)
}

// abridged yields the abridged commits, in ascending order.
func (x *Index) abridged() iter.Seq[commitNum] {
	return func(yield func(commitNum) bool) {
		for _, c := range x.base.abridged.all() {
			if !yield(c) {
				return
			}
		}
		for _, c := range x.tail.abridged {
			if !yield(commitNum(x.base.commitCount) + c) {
				return
			}
		}
	}
}

func (x *Index) commit(raw []byte) (commitNum, bool) {
	n, ok := x.findRaw(raw)
	if !ok || x.kind(n) != object.TypeCommit {
		return 0, false
	}
	return x.info(n).origin, true
}

func (x *Index) hasCommit(id object.ID) bool {
	_, ok := x.commit(id.Raw())
	return ok
}
