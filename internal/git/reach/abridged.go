package reach

import (
	"errors"
	"slices"

	"packd/internal/base/bitset"
	"packd/internal/git/object"
)

// A commit of a few bytes can bring back any number of objects that other commits introduced before it.
// If they are many, the commit is abridged: its list holds only its tree and what is new, and
// the rest is read from its trees when it is asked for.

// maxRepeats is how many more known objects than new ones a commit's list may hold.
const maxRepeats = 128

func tooManyRepeats(repeats, listed int) bool { return repeats > maxRepeats+listed-repeats }

func (h *history[P]) isAbridged(c commitNum) bool {
	_, found := slices.BinarySearch(h.abridged, c)
	return found
}

func (x *Index) isAbridged(c commitNum) bool {
	if first := commitNum(x.base.commitCount); c >= first {
		return x.tail.isAbridged(c - first)
	}
	_, found := slices.BinarySearch(x.base.abridged.all(), c)
	return found
}

// errUnlisted means that a commit's trees must be walked without the help of the index.
var errUnlisted = errors.New("an object of an abridged commit is unreadable or not indexed")

// abridgedWalk finds what the lists of abridged commits leave out, and maybe more of their trees.
type abridgedWalk struct {
	*selector
	commits bitset.Set[commitNum] // whose trees are all taken care of, in ascending order
	seen    bitset.Set[Num]
}

func (w *abridgedWalk) walkCommit(c commitNum) error {
	if w.seen == nil {
		w.seen = bitset.New[Num](w.index.Objects())
	}
	return w.walkTree(c, w.index.commitAt(c).tree, 0)
}

func (w *abridgedWalk) walkTree(c commitNum, n Num, depth int) error {
	x := w.index
	origin := x.info(n).origin
	covered := origin < c && (w.commits.Has(origin) || w.hadCommits.indexed.Has(origin))
	if covered || w.seen.Has(n) {
		return nil
	}
	w.seen.Add(n)
	if err := w.settle(); err != nil {
		return err
	}
	tree, err := w.readTree(x.ID(n))
	if err != nil || w.checkDepth(depth) != nil {
		return errUnlisted
	}
	for entry, err := range tree.Entries() {
		if err != nil {
			return errUnlisted
		}
		kind := entry.Mode.Type()
		if kind == object.TypeCommit {
			continue
		}
		child, indexed := x.Find(entry.ID)
		if !indexed { // the record that introduced it was lost
			return errUnlisted
		}
		if kind == object.TypeBlob {
			w.seen.Add(child)
		} else if err := w.walkTree(c, child, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// findOmitted returns what the lists of the commits leave out, and the commits for which that cannot be told.
func (s *selector) findOmitted(commits bitset.Set[commitNum]) (omitted bitset.Set[Num], unlisted []object.ID, err error) {
	x := s.index
	w := abridgedWalk{selector: s, commits: commits}
	for c := range x.abridged() {
		if !commits.Has(c) {
			continue
		}
		err := w.walkCommit(c)
		if errors.Is(err, errUnlisted) {
			unlisted = append(unlisted, x.commitID(c))
		} else if err != nil {
			return nil, nil, err
		}
	}
	return w.seen, unlisted, nil
}

// markOmittedHad notes what the lists of the client's commits leave out, from the commit first on.
// That only makes the pack smaller, so errors are ignored.
func (s *selector) markOmittedHad(first commitNum) {
	w := abridgedWalk{selector: s}
	for c := range s.index.abridged() {
		if c >= first && s.hadCommits.indexed.Has(c) {
			_ = w.walkCommit(c)
		}
	}
	for n := range w.seen.All() {
		s.had.bits().Add(n)
	}
}
