package sha1batch

import "github.com/pjbgf/sha1cd/ubc"

const (
	stepCount   = 80
	vectorCount = 32
	lanes       = 8 // suspects that are recompressed at once
	// firstRedone is the earliest step at which any vector gives a block and its partner the same working state.
	firstRedone = 58
)

// vector is a disturbance vector. An attack along it has a partner block, whose expanded words differ from
// the block's in a known way, and whose working state is the block's own at a known step.
//
// So undoing the block's steps down to that one, and the partner's from there, gives the state before the
// partner. Redoing the partner's late steps gives the state after it, which in an attack is that after the block.
type vector struct {
	undone [stepCount]uint32               // the difference in each word, on the way back
	redone [stepCount - firstRedone]uint32 // and on the way forward again
	_      [2]uint32                       // recompress reads four words at a time
}

var vectors = readVectors()

func readVectors() (all [vectorCount]vector) {
	for _, dv := range ubc.SHA1_dvs()[:vectorCount] {
		v := &all[dv.MaskB]
		copy(v.undone[:dv.TestT], dv.Dm[:])
		copy(v.redone[:], dv.Dm[firstRedone:])
	}
	return all
}

// suspect is a block that meets a vector's conditions.
type suspect struct {
	before, after state
	words         words
	vector        *vector
}

// suspects waits until it has one for each lane.
type suspects struct {
	waiting  [lanes]suspect
	count    int
	collided bool // some earlier one was part of an attack
}

func (s *suspects) add(v *vector, block, next *record) {
	added := &s.waiting[s.count]
	added.before = block.before
	added.after = next.before
	added.words = block.words
	added.vector = v
	s.count++
	if s.count == lanes {
		s.judge()
	}
}

func (s *suspects) judge() {
	if s.count == 0 {
		return
	}
	for lane := s.count; lane < lanes; lane++ {
		s.waiting[lane].vector = &vectors[0] // an idle lane must still read something
	}
	if recompress(&s.waiting)&(1<<s.count-1) != 0 {
		s.collided = true
	}
	s.count = 0
}
