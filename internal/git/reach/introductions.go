package reach

import (
	"slices"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// introduction is an object that a commit has and no parent has at the same path.
type introduction struct {
	Object
	previous object.ID // the first parent's at that path; may be zero
	listedAt uint32    // its last place in introductionList.order
}

// introductionList holds the introductions of one commit after another. An object keeps its first path.
type introductionList struct {
	distinct []introduction
	order    []uint32 // indexes into distinct
	known    map[typedID]uint32

	// Where the present commit begins in order and in distinct.
	start, firstNew uint32
}

type typedID struct {
	id   object.ID
	kind object.Type
}

// add lists an object for the present commit, once.
func (f *introductionList) add(found introduction) {
	key := typedID{found.ID, found.Type}
	at, known := f.known[key]
	if known && f.isListed(at) {
		return
	}
	if !known {
		if f.known == nil {
			f.known = map[typedID]uint32{}
		}
		at = uint32(len(f.distinct))
		f.known[key] = at
		f.distinct = append(f.distinct, found)
	}
	f.distinct[at].listedAt = uint32(len(f.order))
	f.order = append(f.order, at)
}

func (f *introductionList) isListed(at uint32) bool {
	place := f.distinct[at].listedAt
	return place >= f.start && int(place) < len(f.order) && f.order[place] == at
}

// endCommit closes the present commit's list, and reports whether it dropped what earlier commits listed.
func (f *introductionList) endCommit() (abridged bool) {
	listed := f.order[f.start:]
	repeats := len(listed) - len(f.distinct[f.firstNew:])
	abridged = tooManyRepeats(repeats, len(listed))
	if abridged {
		const root = 1 // comes first, and stays
		kept := slices.DeleteFunc(listed[root:], func(at uint32) bool { return at < f.firstNew })
		f.order = f.order[:int(f.start)+root+len(kept)]
	}
	f.start, f.firstNew = uint32(len(f.order)), uint32(len(f.distinct))
	return abridged
}

// introductionMemory is what a distinct introduction takes, with the room that its slice and maps grow into.
const introductionMemory = 320

func (f *introductionList) memorySize() limits.Bytes {
	return limits.Bytes(introductionMemory*len(f.distinct) + 8*len(f.order))
}
