package refs

import (
	"iter"

	"packd/internal/git/object"
)

// maxSymrefDepth is how many refs Git reads before it gives a chain up.
const maxSymrefDepth = 5

// Ref is a reference with its symrefs followed.
type Ref struct {
	Name      Name
	ID        object.ID
	Target    Name      // for a symref, the name at the end of the chain
	Peeled    object.ID // what an annotated tag leads to; otherwise zero
	PeelKnown bool      // false: only the object itself can tell whether it is a tag
}

// Snapshot is all refs at one moment. It is immutable and safe for concurrent use.
type Snapshot struct {
	format  object.Format
	layers  layers
	loose   int
	stacked bool // the refs are in several reftables
}

// Get returns a ref that leads to an id.
func (s *Snapshot) Get(name Name) (Ref, bool) {
	if ref, ok := s.Resolve(name); ok && !ref.ID.IsZero() {
		return ref, true
	}
	return Ref{}, false
}

// Resolve is Get, but also returns a symref whose target does not exist, with a zero ID.
func (s *Snapshot) Resolve(name Name) (Ref, bool) { return s.follow(s.layers.lookup(name)) }

func (s *Snapshot) follow(e entry) (Ref, bool) {
	ref := Ref{Name: e.name, ID: s.format.Zero(), Peeled: s.format.Zero()}
	for depth := 1; e.kind == symbolic && depth < maxSymrefDepth; depth++ {
		ref.Target = e.target
		e = s.layers.lookup(e.target)
	}
	if e.hasID() {
		ref.ID, ref.Peeled, ref.PeelKnown = e.id, e.peeled, e.kind != direct
		return ref, true
	}
	if e.kind == absent && ref.Target != "" {
		return ref, true
	}
	return Ref{}, false
}

// All yields in order the refs under refs/ that start with prefix and lead to an id.
func (s *Snapshot) All(prefix string) iter.Seq[Ref] { return s.list(prefix, false) }

// AllAndBroken is All, but also yields each unreadable ref that has a valid name, with a zero ID.
func (s *Snapshot) AllAndBroken(prefix string) iter.Seq[Ref] { return s.list(prefix, true) }

// belowRefs narrows a prefix to the names under refs/, and reports whether any can have it.
func belowRefs(prefix string) (string, bool) {
	if Name("refs/").Under(prefix) {
		return "refs/", true
	}
	return prefix, Name(prefix).Under("refs/")
}

func (s *Snapshot) list(prefix string, brokenToo bool) iter.Seq[Ref] {
	prefix, possible := belowRefs(prefix)
	return func(yield func(Ref) bool) {
		if !possible {
			return
		}
		for e := range s.layers.scan(prefix) {
			ref, ok := s.follow(e)
			ok = ok && !ref.ID.IsZero()
			if brokenToo && e.kind == broken && CheckName(e.name) == nil {
				ref, ok = Ref{Name: e.name, ID: s.format.Zero(), Peeled: s.format.Zero(), PeelKnown: true}, true
			}
			if ok && !yield(ref) {
				return
			}
		}
	}
}

// IDs is All for a caller that needs only names and ids, and is several times quicker.
func (s *Snapshot) IDs(prefix string) iter.Seq2[Name, object.ID] {
	prefix, possible := belowRefs(prefix)
	return func(yield func(Name, object.ID) bool) {
		if !possible {
			return
		}
		for r := range s.layers.runs(prefix) {
			for i := r.from; i < r.to; i++ {
				if id := s.idAt(r.table, i); !id.IsZero() && !yield(r.name(i), id) {
					return
				}
			}
		}
	}
}

// idAt is zero for a row that leads to no id.
func (s *Snapshot) idAt(t *table, i int) object.ID {
	if t.rows[i].kind.hasID() {
		return s.format.FromRaw([]byte(t.value(i)[:s.format.Size()]))
	}
	ref, _ := s.follow(t.at(i))
	return ref.ID
}

// Expand returns the refs that a short name may mean, in Git's order of preference.
func (s *Snapshot) Expand(short string) []Ref {
	var found []Ref
	for _, name := range Candidates(short) {
		if ref, ok := s.Get(name); ok {
			found = append(found, ref)
		}
	}
	return found
}

// Candidates lists the full names that a short one may stand for, in Git's order of preference.
func Candidates(short string) []Name {
	n := Name(short)
	return []Name{n, "refs/" + n, "refs/tags/" + n, "refs/heads/" + n, "refs/remotes/" + n, "refs/remotes/" + n + "/HEAD"}
}

// Broken lists refs that are stored but unreadable. The objects that they named may still be needed.
func (s *Snapshot) Broken() []Name {
	var names []Name
	for e := range s.layers.scan("") {
		if e.kind == broken {
			names = append(names, e.name)
		}
	}
	return names
}

// LooseCount is the number of refs that Pack would move out of files of their own.
func (s *Snapshot) LooseCount() int { return s.loose }

// Packed reports that Pack has nothing to do.
func (s *Snapshot) Packed() bool { return s.loose == 0 && !s.stacked }
