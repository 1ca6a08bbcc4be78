package reach

import (
	"iter"

	"packd/internal/base/bitset"
	"packd/internal/git/object"
)

// Object is a selected object, with where it was found.
type Object struct {
	ID   object.ID
	Type object.Type
	Path PathKey
}

// objectSet holds indexed objects as bits, and the others by id.
type objectSet struct {
	index    *Index
	numbered bitset.Set[Num] // made on first use
	others   map[object.ID]int
	list     []Object // the others, in the order they were added
}

func (s *objectSet) has(id object.ID) bool {
	if n, ok := s.index.Find(id); ok {
		return s.numbered.Has(n)
	}
	_, ok := s.others[id]
	return ok
}

func (s *objectSet) bits() bitset.Set[Num] {
	if s.numbered == nil {
		s.numbered = bitset.New[Num](s.index.Objects())
	}
	return s.numbered
}

// add reports whether the object is new to the set.
func (s *objectSet) add(o Object) bool {
	if n, ok := s.index.Find(o.ID); ok {
		added := !s.numbered.Has(n)
		s.bits().Add(n)
		return added
	}
	if _, ok := s.others[o.ID]; ok {
		return false
	}
	if s.others == nil {
		s.others = map[object.ID]int{}
	}
	s.others[o.ID] = len(s.list)
	s.list = append(s.list, o)
	return true
}

// Selection is the objects of one pack, with what is known of those that its receiver has.
type Selection struct {
	index      *Index
	sent       objectSet
	had        objectSet // beyond what hadCommits introduced
	hadCommits *commitSet
	hadAtPath  map[PathKey]object.ID
	mayLack    [object.TypeTag + 1]bool // types that a partial clone may lack although its commits reach them
}

// NewSelection returns an empty selection.
func NewSelection(x *Index) *Selection {
	return &Selection{index: x, sent: objectSet{index: x}, had: objectSet{index: x}, hadCommits: &commitSet{index: x}}
}

// Add selects one more object.
func (s *Selection) Add(o Object) { s.sent.add(o) }

// Index is the index that numbers the selection.
func (s *Selection) Index() *Index { return s.index }

// Count is the number of objects.
func (s *Selection) Count() int { return s.sent.numbered.Count() + len(s.sent.list) }

// Numbered yields the objects that the index knows.
func (s *Selection) Numbered() iter.Seq[Num] { return s.sent.numbered.All() }

// Others lists the objects that the index does not know.
func (s *Selection) Others() []Object { return s.sent.list }

// All yields every object.
func (s *Selection) All() iter.Seq[Object] {
	return func(yield func(Object) bool) {
		for n := range s.Numbered() {
			if !yield(s.index.describe(n)) {
				return
			}
		}
		for _, o := range s.sent.list {
			if !yield(o) {
				return
			}
		}
	}
}

func (x *Index) describe(n Num) Object {
	return Object{ID: x.ID(n), Type: x.kind(n), Path: x.info(n).path}
}

// Contains reports whether the object is selected.
func (s *Selection) Contains(id object.ID) bool { return s.sent.has(id) }

// Describe returns what is known of a selected object.
func (s *Selection) Describe(id object.ID) Object {
	if n, ok := s.index.Find(id); ok {
		return s.index.describe(n)
	}
	return s.sent.list[s.sent.others[id]]
}

func (s *Selection) hadNumber(n Num) bool {
	return s.hadCommits.indexed.Has(s.index.info(n).origin) || s.had.numbered.Has(n)
}

// isHad reports whether the client's haves are known to reach the object.
func (s *Selection) isHad(id object.ID) bool {
	if n, ok := s.index.Find(id); ok {
		return s.hadNumber(n)
	}
	_, ok := s.had.others[id]
	return ok || s.hadCommits.others.Has(id)
}

// ClientHas reports whether an object of the given type may serve as the base of a thin delta.
func (s *Selection) ClientHas(id object.ID, kind object.Type) bool {
	return !s.mayLack[kind] && s.isHad(id) && !s.Contains(id)
}

// maxVersions bounds the search through a path's earlier versions.
const maxVersions = 1024

// ClientVersion finds what the client has at the path of a selected object.
func (s *Selection) ClientVersion(o Object) (object.ID, bool) {
	if o.Type != object.TypeTree && o.Type != object.TypeBlob {
		return object.ID{}, false
	}
	id, ok := s.hadAtPath[o.Path]
	if n, numbered := s.index.Find(o.ID); !ok && numbered && s.hadCommits.indexed != nil {
		for range maxVersions {
			if n = s.index.info(n).previous; n == noObject {
				break
			}
			if s.hadNumber(n) {
				id, ok = s.index.ID(n), true
				break
			}
		}
	}
	return id, ok && s.ClientHas(id, o.Type)
}
