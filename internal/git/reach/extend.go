package reach

import (
	"slices"
	"sync/atomic"

	"packd/internal/base/bitset"
	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// Extend returns an index that also holds the batch's commits, except those that it marks as left
// out and those whose parents are unknown. The two indexes share memory, so only the latest
// extension may be extended, by one goroutine at a time.
func (x *Index) Extend(b *Batch) *Index {
	next := *x
	next.table.reserve(x.table.count + b.table.count)
	next.table.ids = slices.Grow(next.table.ids, len(b.table.ids))
	next.objects = slices.Grow(next.objects, b.table.count)
	next.introduced = slices.Grow(next.introduced, min(len(b.introduced), 2*b.table.count))
	e := extension{Index: &next, batch: b, numbers: slices.Repeat([]Num{noObject}, b.table.count)}
	incomplete := false
	for c := range commitNum(len(b.commits)) {
		// An abridged commit relies on those before it to have listed its objects.
		leftOut := b.excluded.Has(c) || incomplete && b.isAbridged(c)
		if leftOut || !e.addCommit(c) {
			incomplete = true
		}
	}
	if next.table.count > len(next.Slots) {
		next.Slots = make([]atomic.Uint64, next.table.count+next.table.count/8)
		for i := range x.Slots {
			next.Slots[i].Store(x.Slots[i].Load())
		}
	}
	return &next
}

// extension translates a batch's numbers into the index's, looking each id up once.
type extension struct {
	*Index
	batch   *Batch
	numbers []Num
}

func (e *extension) known(local Num) (Num, bool) {
	if e.numbers[local] == noObject {
		if n, ok := e.table.findRaw(e.batch.table.raw(local)); ok {
			e.numbers[local] = n
		}
	}
	return e.numbers[local], e.numbers[local] != noObject
}

func (e *extension) addObject(local Num, kind object.Type, origin commitNum) Num {
	if e.numbers[local] == noObject {
		info := objectInfo{path: e.batch.objects[local].path, origin: origin, previous: noObject}
		if previous := e.batch.objects[local].previous; previous != noObject {
			info.previous, _ = e.known(previous)
		}
		e.numbers[local] = e.number(e.batch.table.raw(local), kind, info)
	}
	return e.numbers[local]
}

// addCommit reports whether the index holds the commit afterwards.
func (e *extension) addCommit(c commitNum) bool {
	b := e.batch
	commit := &b.commits[c]
	self := commitNum(len(e.commits))
	if _, known := e.known(commit.object); known {
		return true
	}
	if !slices.Contains(b.introducedBy(c), commit.tree) {
		if _, known := e.known(commit.tree); !known {
			return false
		}
	}
	parents := e.parents
	for _, parent := range b.parentsOf(c) {
		n, ok := e.known(parent)
		if !ok || e.kinds[n] != object.TypeCommit {
			return false
		}
		parents = append(parents, e.objects[n].origin)
	}
	e.parents = parents
	own := e.addObject(commit.object, object.TypeCommit, self)
	list := b.introducedBy(c)
	firstNew := Num(e.table.count)
	for _, local := range list {
		e.addObject(local, b.kinds[local], self)
	}
	repeats := len(list) - (e.table.count - int(firstNew))
	abridged := b.isAbridged(c) || tooManyRepeats(repeats, len(list))
	if abridged {
		e.abridge()
	}
	for _, local := range list {
		if n := e.numbers[local]; !abridged || n >= firstNew || local == commit.tree {
			e.introduced = append(e.introduced, n)
		}
	}
	e.endCommit(own, e.numbers[commit.tree], commit.time)
	return true
}

// Growth is how much the index's file grows, at most, if the index is extended by the batch.
func (x *Index) Growth(b *Batch) limits.Bytes {
	if b == nil || len(b.commits) == 0 {
		return 0
	}
	named := bitset.New[Num](b.table.count) // in the record
	isKnown := func(n Num) bool {
		if named.Has(n) {
			return true
		}
		_, indexed := x.table.findRaw(b.table.raw(n))
		return indexed
	}
	commits, nums := 0, 0
	for c := range commitNum(len(b.commits)) {
		if b.excluded.Has(c) {
			continue
		}
		list := b.introducedBy(c)
		added := slices.DeleteFunc(slices.Clone(list), isKnown)
		if b.isAbridged(c) || tooManyRepeats(len(list)-len(added), len(list)) {
			list = added
			nums += 2 // its tree, and the mark
		}
		for _, n := range slices.Concat(list, b.parentsOf(c), []Num{b.commits[c].object, b.commits[c].tree}) {
			named.Add(n)
		}
		for _, n := range added {
			if previous := b.objects[n].previous; previous != noObject {
				named.Add(previous)
			}
		}
		commits++
		nums += len(list) + len(b.parentsOf(c))
	}
	format := x.table.format
	return limits.Bytes(len(FileHeader(format)) + recordHeader + countsSize + payloadSize(format, named.Count(), commits, nums))
}

// Since returns the commits that were added after the first count, as a batch that is usable only
// for Extend and AppendRecord.
func (x *Index) Since(count int) *Batch {
	b := newBatch(x.table.format)
	if count >= len(x.commits) {
		return b
	}
	// The objects that these commits introduced first have consecutive numbers, so they are copied at once.
	first := x.commits[count].object
	b.table.ids = slices.Clone(x.table.ids[int(first)*x.table.format.Size():])
	b.table.count = x.table.count - int(first)
	b.kinds = slices.Clone(x.kinds[first:])
	b.objects = slices.Clone(x.objects[first:])
	earlier := map[Num]Num{}
	local := func(n Num) Num {
		if n >= first {
			return n - first
		}
		if _, ok := earlier[n]; !ok {
			earlier[n] = Num(b.table.count)
			b.table.ids = append(b.table.ids, x.table.raw(n)...)
			b.kinds = append(b.kinds, x.kinds[n])
			b.objects = append(b.objects, objectInfo{path: x.objects[n].path, previous: noObject})
			b.table.count++
		}
		return earlier[n]
	}
	for n, info := range x.objects[first:] {
		if info.previous != noObject {
			previous := local(info.previous)
			b.objects[n].previous = previous
		}
	}
	for c := commitNum(count); int(c) < len(x.commits); c++ {
		for _, parent := range x.parentsOf(c) {
			b.parents = append(b.parents, local(x.commits[parent].object))
		}
		for _, n := range x.introducedBy(c) {
			b.introduced = append(b.introduced, local(n))
		}
		if x.isAbridged(c) {
			b.abridge()
		}
		b.endCommit(local(x.commits[c].object), local(x.commits[c].tree), x.commits[c].time)
	}
	return b
}
