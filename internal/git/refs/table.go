package refs

import (
	"iter"
	"slices"
	"sort"
	"strings"

	"packd/internal/git/object"
)

// kind is what is stored under a name.
type kind uint8

const (
	absent   kind = iota // in a table: deleted, whatever older tables say
	direct               // an id, not known to be a tag or not
	plain                // an id known not to be a tag
	tag                  // an id and what it peels to
	symbolic             // the name of another ref
	broken               // unreadable or badly named; it keeps any id it had
)

// entry is a ref as stored, with no symref followed.
type entry struct {
	name       Name
	kind       kind
	id, peeled object.ID
	target     Name
}

func (e entry) hasID() bool { return e.kind == direct || e.kind == plain || e.kind == tag }

func (e entry) sameValue(other entry) bool {
	if e.hasID() && other.hasID() {
		return e.id == other.id
	}
	return e.kind == other.kind && e.target == other.target
}

func byName(a, b entry) int { return strings.Compare(string(a.name), string(b.name)) }

// table is an immutable sorted list of entries. It is flat, so that half a million refs
// take little memory and give the garbage collector nothing to trace.
type table struct {
	format object.Format
	data   string // per row: the name, then the target or the raw ids
	rows   []row
}

type row struct {
	start    int
	nameSize uint32
	kind     kind
}

type tableBuilder struct {
	format object.Format
	data   strings.Builder
	rows   []row
}

func (b *tableBuilder) add(e entry) {
	b.rows = append(b.rows, row{b.data.Len(), uint32(len(e.name)), e.kind})
	b.data.WriteString(string(e.name))
	switch e.kind {
	case absent:
	case symbolic:
		b.data.WriteString(string(e.target))
	case tag:
		b.data.Write(e.id.Raw())
		b.data.Write(e.peeled.Raw())
	default:
		b.data.Write(e.id.Raw())
	}
}

// table sorts what was added. Of entries with one name the first stays.
func (b *tableBuilder) table() *table {
	t := &table{b.format, b.data.String(), b.rows}
	for i := 1; i < len(t.rows); i++ {
		if t.name(i-1) >= t.name(i) {
			return t.sorted()
		}
	}
	return t
}

func (t *table) sorted() *table {
	entries := make([]entry, len(t.rows))
	for i := range entries {
		entries[i] = t.at(i)
	}
	slices.SortStableFunc(entries, byName)
	return newTable(t.format, slices.CompactFunc(entries, func(a, b entry) bool { return a.name == b.name }))
}

func newTable(format object.Format, entries []entry) *table {
	b := tableBuilder{format: format, rows: make([]row, 0, len(entries))}
	for _, e := range entries {
		b.add(e)
	}
	return b.table()
}

func (t *table) name(i int) Name {
	r := t.rows[i]
	return Name(t.data[r.start : r.start+int(r.nameSize)])
}

func (t *table) at(i int) entry {
	e := entry{name: t.name(i), kind: t.rows[i].kind, id: t.format.Zero(), peeled: t.format.Zero()}
	end := len(t.data)
	if i+1 < len(t.rows) {
		end = t.rows[i+1].start
	}
	value := t.data[t.rows[i].start+len(e.name) : end]
	if e.kind == symbolic {
		e.target = Name(value)
	} else if size := t.format.Size(); len(value) >= size {
		e.id = t.format.FromRaw([]byte(value[:size]))
		if e.kind == tag {
			e.peeled = t.format.FromRaw([]byte(value[size:]))
		}
	}
	return e
}

// search returns the first row whose name is not below name.
func (t *table) search(name Name) int {
	return sort.Search(len(t.rows), func(i int) bool { return t.name(i) >= name })
}

func (t *table) equal(other *table) bool {
	return t == other || t.data == other.data && slices.Equal(t.rows, other.rows)
}

// layers are tables laid over each other; the first that has a name wins.
type layers []*table

func (l layers) lookup(name Name) entry {
	for _, t := range l {
		if i := t.search(name); i < len(t.rows) && t.name(i) == name {
			return t.at(i)
		}
	}
	return entry{name: name}
}

// scan yields the winning entries that start with prefix, in order, deletions included.
func (l layers) scan(prefix string) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		next := make([]int, len(l))
		for i, t := range l {
			next[i] = t.search(Name(prefix))
		}
		for {
			winner, least := -1, Name("")
			for i, t := range l {
				if next[i] == len(t.rows) {
					continue
				}
				if name := t.name(next[i]); winner < 0 || name < least {
					winner, least = i, name
				} else if name == least {
					next[i]++
				}
			}
			if winner < 0 || !least.Under(prefix) || !yield(l[winner].at(next[winner])) {
				return
			}
			next[winner]++
		}
	}
}

// firstBelow returns a ref inside the directory that name would be, or "".
func (l layers) firstBelow(name Name) Name {
	for e := range l.scan(string(name) + "/") {
		if e.kind != absent {
			return e.name
		}
	}
	return ""
}

// inTheWayOf returns a ref above or below name, or "".
func (l layers) inTheWayOf(name Name) Name {
	for parent := range name.Parents() {
		if l.lookup(parent).kind != absent {
			return parent
		}
	}
	return l.firstBelow(name)
}
