package reach

import (
	"math"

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

// history is what a Batch and the tail of an Index have in common. P is how a parent is named.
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
