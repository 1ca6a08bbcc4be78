package refs

import (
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

func (k kind) hasID() bool { return k == direct || k == plain || k == tag }

func (e entry) hasID() bool { return e.kind.hasID() }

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

// end is where a row's data ends.
func (t *table) end(i int) int {
	if i+1 < len(t.rows) {
		return t.rows[i+1].start
	}
	return len(t.data)
}

// value is a row's target, or its raw ids.
func (t *table) value(i int) string {
	return t.data[t.rows[i].start+int(t.rows[i].nameSize) : t.end(i)]
}

func (t *table) at(i int) entry {
	e := entry{name: t.name(i), kind: t.rows[i].kind, id: t.format.Zero(), peeled: t.format.Zero()}
	value := t.value(i)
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
