package reach

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"packd/internal/base/bitset"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// Query describes a fetch. Its answer holds all that the client needs, and only what Wants reach.
type Query struct {
	Wants, Haves []object.ID
	// ClientShallow lists commits whose parents the client does not have and is not sent.
	// To unshallow one, also put it in Haves and its parents in Wants.
	ClientShallow []object.ID
	Boundary      []object.ID // commits that become shallow: their parents are not sent
	Filter        Filter
	Lenient       bool // skip what cannot be read
}

// Filter leaves objects out of a partial clone. What is wanted by id is sent regardless.
type Filter struct {
	BlobLimit *int64 // omit blobs of this size or more
	TreeDepth *int   // omit trees and blobs at this depth or more; a root tree is at depth 0
	OmitTypes [object.TypeTag + 1]bool
	// Sparse says whether to send the blob at a path. It is not asked about directories.
	Sparse func(ctx context.Context, path []byte) (bool, error)
}

func (f *Filter) needsPaths() bool { return f.TreeDepth != nil && *f.TreeDepth > 0 || f.Sparse != nil }

// omitted lists the types of which nothing at all is sent.
func (f *Filter) omitted() [object.TypeTag + 1]bool {
	omit := f.OmitTypes
	noTrees := f.TreeDepth != nil && *f.TreeDepth == 0
	omit[object.TypeTree] = omit[object.TypeTree] || noTrees
	omit[object.TypeBlob] = omit[object.TypeBlob] || noTrees || f.BlobLimit != nil && *f.BlobLimit == 0
	return omit
}

type selector struct {
	*Selection
	*Graph
	Query
	ctx     context.Context
	omit    [object.TypeTag + 1]bool
	shallow object.IDSet
	walk    treeWalk
	memory  *throttle.Reservation // lasts as long as the request
	failure error                 // of that reservation
}

// Select finds the objects of a fetch.
func (g *Graph) Select(ctx context.Context, q Query) (*Selection, error) {
	return readIndex(g, func(g *Graph) (*Selection, error) { return g.selectObjects(ctx, q) })
}

func (g *Graph) selectObjects(ctx context.Context, q Query) (*Selection, error) {
	s := &selector{
		Selection: NewSelection(g.Index), Graph: g, Query: q, ctx: ctx,
		omit:    q.Filter.omitted(),
		shallow: object.NewIDSet(q.ClientShallow, q.Boundary),
		walk:    treeWalk{visited: objectSet{index: g.Index}},
		memory:  throttle.NewReservation(ctx),
	}
	s.mayLack = s.omit
	s.mayLack[object.TypeTree] = s.omit[object.TypeTree] || q.Filter.TreeDepth != nil
	s.mayLack[object.TypeBlob] = s.omit[object.TypeBlob] || q.Filter.needsPaths() || q.Filter.BlobLimit != nil

	if err := s.settle(); err != nil {
		return nil, err
	}
	haves := s.addHaves()
	wants, err := s.addWants()
	if err != nil {
		return nil, err
	}
	commits, err := s.splitCommits(wants, haves)
	if err != nil {
		return nil, err
	}
	s.addCommits(commits, wants)
	if !s.omit[object.TypeTree] || !s.omit[object.TypeBlob] {
		err = s.addContent(commits, haves)
	}
	return s.Selection, cmp.Or(err, s.settle())
}

// addHaves notes the client's tags, trees and blobs, and returns its commits.
func (s *selector) addHaves() (commits []object.ID) {
	for _, have := range s.Haves {
		id, kind, err := s.Peel(have, func(tag object.ID) { s.had.add(Object{ID: tag, Type: object.TypeTag}) })
		switch {
		case err != nil:
		case kind == object.TypeCommit:
			commits = append(commits, id)
		case kind == object.TypeTree:
			s.markHad(id, 0, 0)
		default:
			s.had.add(Object{ID: id, Type: kind})
		}
	}
	return commits
}

// addWants selects the tags, trees and blobs that are wanted by id, and returns the commits.
func (s *selector) addWants() (commits []object.ID, err error) {
	for _, want := range s.Wants {
		id, kind, err := s.Peel(want, func(tag object.ID) {
			if !s.isHad(tag) {
				s.Add(Object{ID: tag, Type: object.TypeTag})
			}
		})
		if err != nil && s.Lenient {
			continue
		} else if err != nil {
			return nil, err
		}
		if kind == object.TypeCommit {
			commits = append(commits, id)
			continue
		}
		if id == want { // only a partial clone asks for these by id
			s.mayLack[object.TypeTree], s.mayLack[object.TypeBlob] = true, true
		}
		s.Add(Object{ID: id, Type: kind})
		if kind == object.TypeTree {
			if err := s.walkEntries(id, 0, 0); err != nil {
				return nil, err
			}
		}
	}
	return commits, nil
}

// splitCommits returns the commits to send, and notes those that the client has.
func (s *selector) splitCommits(wants, haves []object.ID) (sent *commitSet, err error) {
	within := bounds{shallow: s.shallow, lenient: s.Lenient}
	switch {
	case len(haves) == 0:
	case s.index.Commits() == 0:
		sent, s.hadCommits, err = s.splitByDate(s.ctx, wants, haves, s.shallow, object.NewIDSet(s.ClientShallow))
		return sent, err
	default:
		if s.hadCommits, err = s.ancestry(s.ctx, haves, bounds{shallow: object.NewIDSet(s.ClientShallow), lenient: true}); err != nil {
			return nil, err
		}
		within.stop = s.hadCommits
	}
	return s.ancestry(s.ctx, wants, within)
}

func (s *selector) addCommits(commits *commitSet, wants []object.ID) {
	byID := commits.order
	if s.omit[object.TypeCommit] {
		byID = slices.DeleteFunc(slices.Clone(wants), s.isHad)
	} else {
		sent := s.sent.bits()
		for c := range commits.indexed.All() {
			sent.Add(s.index.commitAt(c).object)
		}
	}
	for _, id := range byID {
		s.Add(Object{ID: id, Type: object.TypeCommit})
	}
}

// addContent selects trees and blobs. It uses the index's lists, except for shallow and unindexed
// commits and for filters that need paths: there it walks the commit's tree.
func (s *selector) addContent(commits *commitSet, haves []object.ID) error {
	x := s.index
	walked := commits.order
	listed := commits.indexed
	if len(s.shallow) > 0 || s.Filter.needsPaths() {
		shallow := x.commitBits(s.shallow)
		listed = bitset.New[commitNum](x.Commits())
		for c := range commits.indexed.All() {
			if shallow.Has(c) || s.Filter.needsPaths() {
				walked = append(walked, x.commitID(c))
			} else {
				listed.Add(c)
			}
		}
	}
	if len(s.ClientShallow) > 0 {
		// A shallow client has most objects without having the commits that introduced them.
		s.markTreesHad(haves)
		s.markTreesHad(s.ClientShallow)
	}
	omitted, unlisted, err := s.findOmitted(listed)
	if err != nil {
		return err
	}
	if err := s.walkCommits(append(walked, unlisted...)); err != nil {
		return err
	}
	return s.addListed(s.lists(listed, omitted))
}

// lists yields what each of the commits introduces, and then the omitted objects.
func (s *selector) lists(commits bitset.Set[commitNum], omitted bitset.Set[Num]) iter.Seq[[]Num] {
	rest := slices.Collect(omitted.All())
	return func(yield func([]Num) bool) {
		for c := range commits.All() {
			if !yield(s.index.introducedBy(c)) {
				return
			}
		}
		yield(rest)
	}
}

func (s *selector) addListed(lists iter.Seq[[]Num]) error {
	x := s.index
	sent := s.sent.bits()
	s.markReintroduced(lists)
	hasAny := s.hadCommits.indexed != nil || s.had.numbered != nil
	filtered := s.omit[object.TypeTree] || s.omit[object.TypeBlob] || s.Filter.BlobLimit != nil
	for list := range lists {
		for _, n := range list {
			var kind object.Type
			if filtered {
				kind = x.kind(n)
			}
			if s.omit[kind] || hasAny && s.hadNumber(n) {
				continue
			}
			if kind == object.TypeBlob && s.Filter.BlobLimit != nil {
				if small, err := s.belowBlobLimit(x.ID(n)); err != nil {
					return err
				} else if !small {
					continue
				}
			}
			sent.Add(n)
		}
	}
	return nil
}

// markReintroduced notes what the client has through a commit other than the first to introduce it,
// as after a squash merge or a cherry-pick. Only the commits after that first one can matter.
func (s *selector) markReintroduced(lists iter.Seq[[]Num]) {
	x := s.index
	if s.hadCommits.indexed == nil {
		return
	}
	first := commitNum(x.Commits())
	for list := range lists {
		for _, n := range list {
			if !s.hadNumber(n) {
				first = min(first, x.info(n).origin)
			}
		}
	}
	s.markOmittedHad(first)
	for c := first; int(c) < x.Commits(); c++ {
		if !s.hadCommits.indexed.Has(c) {
			continue
		}
		for _, n := range x.introducedBy(c) {
			if !s.hadNumber(n) {
				s.had.bits().Add(n)
			}
		}
	}
}

func (s *selector) belowBlobLimit(id object.ID) (bool, error) {
	_, size, err := s.Objects.Stat(id)
	return size < *s.Filter.BlobLimit, cmp.Or(err, throttle.Yield(s.ctx))
}
