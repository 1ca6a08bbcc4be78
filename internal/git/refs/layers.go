package refs

import (
	"iter"
	"sort"
)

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

// run is consecutive rows of one table.
type run struct {
	*table
	from, to int
}

// runs yields the winning rows that start with prefix, in order, deletions included. Most refs are
// in one table, so this compares few names.
func (l layers) runs(prefix string) iter.Seq[run] {
	return func(yield func(run) bool) {
		rest := make([]run, len(l))
		for i, t := range l {
			rest[i] = t.under(prefix)
		}
		for {
			next := takeRun(rest)
			if next.table == nil || !yield(next) {
				return
			}
		}
	}
}

func (t *table) under(prefix string) run {
	from := t.search(Name(prefix))
	count := sort.Search(len(t.rows)-from, func(i int) bool { return !t.name(from + i).Under(prefix) })
	return run{t, from, from + count}
}

// takeRun removes from rest the rows that come next, and those that they hide. It returns no table at the end.
func takeRun(rest []run) run {
	var winner *run
	for i := range rest {
		switch r := &rest[i]; {
		case r.from == r.to:
		case winner == nil || r.name(r.from) < winner.name(winner.from):
			winner = r
		case r.name(r.from) == winner.name(winner.from):
			r.from++
		}
	}
	if winner == nil {
		return run{}
	}
	next := *winner
	for i := range rest {
		if r := &rest[i]; r != winner && r.from < r.to {
			next.to = next.endBefore(r.name(r.from))
		}
	}
	winner.from = next.to
	return next
}

// endBefore returns the first row after the run's first whose name is not below name, or else its end.
func (r run) endBefore(name Name) int {
	second := r.from + 1
	if second == r.to || r.name(second) >= name {
		return second
	}
	return second + sort.Search(r.to-second, func(i int) bool { return r.name(second+i) >= name })
}

// scan yields the winning entries that start with prefix, in order, deletions included.
func (l layers) scan(prefix string) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		for r := range l.runs(prefix) {
			for i := r.from; i < r.to; i++ {
				if !yield(r.at(i)) {
					return
				}
			}
		}
	}
}

// flatten returns the winning entries as one table, without the deletions.
func (l layers) flatten() *table {
	size, count := 0, 0
	for _, t := range l {
		size += len(t.data)
		count += len(t.rows)
	}
	b := tableBuilder{format: l[0].format, rows: make([]row, 0, count)}
	b.data.Grow(size)
	for r := range l.runs("") {
		for i := r.from; i < r.to; i++ {
			if stored := r.rows[i]; stored.kind != absent {
				b.rows = append(b.rows, row{b.data.Len(), stored.nameSize, stored.kind})
				b.data.WriteString(r.data[stored.start:r.end(i)])
			}
		}
	}
	return &table{b.format, b.data.String(), b.rows}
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
