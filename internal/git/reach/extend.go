package reach

import (
	"slices"

	"packd/internal/base/bitset"
	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// Extend returns an index that also holds the batch's commits, except those that it marks as left
// out and those whose parents are unknown. The two indexes share memory, so only the latest
// extension may be extended, by one goroutine at a time.
func (x *Index) Extend(b *Batch) *Index {
	next := *x
	tail := &next.tail
	tail.table.reserve(tail.table.count + b.table.count)
	tail.table.ids = slices.Grow(tail.table.ids, len(b.table.ids))
	tail.objects = slices.Grow(tail.objects, b.table.count)
	tail.introduced = slices.Grow(tail.introduced, min(len(b.introduced), 2*b.table.count))
	e := extension{Index: &next, batch: b, numbers: slices.Repeat([]Num{noObject}, b.table.count)}
	incomplete := false
	for c := range commitNum(len(b.commits)) {
		// An abridged commit relies on those before it to have listed its objects.
		leftOut := b.excluded.Has(c) || incomplete && b.isAbridged(c)
		if leftOut || !e.addCommit(c) {
			incomplete = true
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
		if n, ok := e.findRaw(e.batch.table.raw(local)); ok {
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
		raw := e.batch.table.raw(local)
		n, known := e.base.find(raw)
		if !known {
			n = Num(e.base.objectCount) + e.tail.number(raw, kind, info)
		}
		e.numbers[local] = n
	}
	return e.numbers[local]
}

// addCommit reports whether the index holds the commit afterwards.
func (e *extension) addCommit(c commitNum) bool {
	b := e.batch
	commit := &b.commits[c]
	self := commitNum(e.Commits())
	if _, known := e.known(commit.object); known {
		return true
	}
	if !slices.Contains(b.introducedBy(c), commit.tree) {
		if _, known := e.known(commit.tree); !known {
			return false
		}
	}
	parents := e.tail.parents
	for _, parent := range b.parentsOf(c) {
		n, ok := e.known(parent)
		if !ok || e.kind(n) != object.TypeCommit {
			return false
		}
		parents = append(parents, e.info(n).origin)
	}
	e.tail.parents = parents
	own := e.addObject(commit.object, object.TypeCommit, self)
	list := b.introducedBy(c)
	firstNew := Num(e.Objects())
	for _, local := range list {
		e.addObject(local, b.kinds[local], self)
	}
	repeats := len(list) - (e.Objects() - int(firstNew))
	abridged := b.isAbridged(c) || tooManyRepeats(repeats, len(list))
	if abridged {
		e.tail.abridge()
	}
	for _, local := range list {
		if n := e.numbers[local]; !abridged || n >= firstNew || local == commit.tree {
			e.tail.introduced = append(e.tail.introduced, n)
		}
	}
	e.tail.endCommit(own, e.numbers[commit.tree], commit.time)
	return true
}

// Growth is how much the index's file grows, at most, if the index is extended by the batch.
// It need not be called under Read.
func (x *Index) Growth(b *Batch) (size limits.Bytes) {
	if b == nil || len(b.commits) == 0 {
		return 0
	}
	err := x.Read(func() error {
		size = x.growth(b)
		return nil
	})
	if err != nil {
		return NewIndex(x.format()).growth(b)
	}
	return size
}

func (x *Index) growth(b *Batch) limits.Bytes {
	named := bitset.New[Num](b.table.count) // in the record
	isKnown := func(n Num) bool {
		if named.Has(n) {
			return true
		}
		_, indexed := x.findRaw(b.table.raw(n))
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
	format := x.format()
	asRecord := recordHeader + countsSize + payloadSize(format, named.Count(), commits, nums)
	asBase := baseHeader{
		objectCount: uint32(named.Count()), commitCount: uint32(commits), introducedCount: uint32(nums),
		checkpointCount: uint32(mostCheckpoints(x.Commits() + commits)), packCount: 1, rowCount: uint32(named.Count()),
	}
	return limits.Bytes(max(asRecord, asBase.fileSize(format)))
}

// Since returns the commits that were added after the first count, as a batch that is usable only
// for Extend and AppendRecord.
func (x *Index) Since(count int) *Batch {
	b := newBatch(x.format())
	if count >= x.Commits() {
		return b
	}
	// The objects that these commits introduced first have consecutive numbers.
	first := x.commitAt(commitNum(count)).object
	add := func(n Num) Num {
		b.table.ids = append(b.table.ids, x.raw(n)...)
		b.kinds = append(b.kinds, x.kind(n))
		b.objects = append(b.objects, objectInfo{path: x.Path(n), previous: noObject})
		b.table.count++
		return Num(b.table.count - 1)
	}
	for n := first; int(n) < x.Objects(); n++ {
		add(n)
	}
	earlier := map[Num]Num{}
	local := func(n Num) Num {
		if n >= first {
			return n - first
		}
		if _, ok := earlier[n]; !ok {
			earlier[n] = add(n)
		}
		return earlier[n]
	}
	for n := first; int(n) < x.Objects(); n++ {
		if previous := x.info(n).previous; previous != noObject {
			previous = local(previous)
			b.objects[n-first].previous = previous
		}
	}
	for c := commitNum(count); int(c) < x.Commits(); c++ {
		for _, parent := range x.parentsOf(c) {
			b.parents = append(b.parents, local(x.commitAt(parent).object))
		}
		for _, n := range x.introducedBy(c) {
			b.introduced = append(b.introduced, local(n))
		}
		if x.isAbridged(c) {
			b.abridge()
		}
		commit := x.commitAt(c)
		b.endCommit(local(commit.object), local(commit.tree), commit.time)
	}
	return b
}
