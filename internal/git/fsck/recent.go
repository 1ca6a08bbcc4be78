package fsck

import (
	"bytes"
	"slices"

	"packd/internal/git/delta"
	"packd/internal/git/object"
)

// Most trees of a history differ from one checked a moment ago in a few ids only. Their names, modes
// and order need no second look.
const (
	recentAfter   = 64 // trees; a small push is not worth the copies
	minRecentSize = 512
	maxRecentSize = 256 << 10
)

// recentTrees has a slot for each remainder of a tree's length.
type recentTrees [61]recentTree

// recentTree is a copy of a checked tree.
type recentTree struct {
	data   []byte
	starts []int32 // of each entry, and of the end
	found  uint32
}

// runRecent is run, with a short cut where one applies.
func (s *treeScan) runRecent(data []byte) {
	if len(data) < minRecentSize || len(data) > maxRecentSize || s.trees.Add(1) <= recentAfter {
		s.run(data)
		return
	}
	slots, ok := s.recent.Get().(*recentTrees)
	if !ok {
		slots = new(recentTrees)
	}
	defer s.recent.Put(slots)
	if slot := &slots[len(data)%len(slots)]; !s.checkNewIDs(slot, data) {
		s.found = 0
		s.run(data)
		slot.keep(data, s.found, s.format.Size())
	}
}

func (r *recentTree) keep(data []byte, found uint32, idSize int) {
	r.data = r.data[:0]
	if found&(1<<badTree|1<<nullSha1) != 0 {
		return
	}
	r.data = append(r.data, data...)
	r.found = found
	r.starts = append(r.starts[:0], 0)
	for at := 0; at < len(data); {
		at += bytes.IndexByte(data[at:], 0) + 1 + idSize
		r.starts = append(r.starts, int32(at))
	}
}

// checkNewIDs checks the entries whose ids differ from known's, and brings known up to date.
// It gives up if anything else differs.
func (s *treeScan) checkNewIDs(known *recentTree, data []byte) bool {
	if len(known.data) != len(data) {
		return false
	}
	s.found = known.found
	for rest := known.starts; ; {
		differs := rest[0] + int32(delta.CommonPrefix(known.data[rest[0]:], data[rest[0]:]))
		if int(differs) == len(data) {
			return true
		}
		next, _ := slices.BinarySearch(rest, differs+1)
		start, end := rest[next-1], rest[next]
		if differs < end-int32(s.format.Size()) {
			return false
		}
		one := object.Tree{Format: s.format, Data: data[start:end]}
		entry, err := one.Next()
		if err != nil || entry.ID.IsZero() {
			return false
		}
		s.checkEntry(&entry)
		copy(known.data[start:end], data[start:end])
		rest = rest[next:]
	}
}
