package reach

import (
	"io"
	"math/rand/v2"
	"slices"

	"packd/internal/base/bitset"
	"packd/internal/git/pack"
)

// WriteFile writes a file whose base is the whole index, and the order of those packs that are large.
func (x *Index) WriteFile(dest io.Writer, packs []*pack.File) error {
	// A block that went bad after its first check must not get a new checksum.
	if err := x.Verify(); err != nil {
		return err
	}
	err := x.Read(func() error {
		orders, rows, err := x.ordersOf(packs)
		if err != nil {
			return err
		}
		return x.writeBase(dest, orders, rows)
	})
	if err != nil {
		return err
	}
	return x.Verify()
}

func (x *Index) writeBase(dest io.Writer, orders []packOrder, rows []uint32) error {
	old, tail := x.base, &x.tail
	abridged := slices.Collect(x.abridged())
	checkpoints := x.chooseCheckpoints()
	header := baseHeader{
		// Its randomness keeps a pusher from crafting ids that share a bucket.
		multiplier:  rand.Uint64() | 1, //nolint:gosec // the generator is ChaCha8
		objectCount: uint32(x.Objects()), commitCount: uint32(x.Commits()),
		parentCount:     old.parentCount + uint32(len(tail.parents)),
		introducedCount: old.introducedCount + uint32(len(tail.introduced)),
		abridgedCount:   uint32(len(abridged)), checkpointCount: uint32(len(checkpoints)),
		packCount: uint32(len(orders)), rowCount: uint32(len(rows)),
	}
	commits := slices.Clone(tail.commits)
	for i := range commits {
		commits[i].parentsEnd += old.parentCount
		commits[i].introducedEnd += old.introducedCount
	}
	w := newCheckedWriter(dest)
	writeSection(w, fileHeader(fileVersion, x.format()))
	writeSection(w, []baseHeader{header})
	writeSection(w, orders)
	writeSection(w, checkpoints)
	writeSection(w, abridged)
	reached := bitset.New[commitNum](x.Commits())
	for _, c := range checkpoints {
		clear(reached)
		x.markAncestors(reached, []commitNum{c}, nil, nil)
		writeSection(w, reached)
	}
	writeSection(w, old.commits.all(), commits)
	writeSection(w, old.parents.all(), tail.parents)
	writeSection(w, old.introduced.all(), tail.introduced)
	writeSection(w, old.kinds.all(), tail.kinds)
	writeSection(w, old.objects.all(), tail.objects)
	writeSection(w, old.ids.all(), tail.table.ids)
	writeSection(w, x.fillBuckets(&header))
	writeSection(w, rows)
	return w.close()
}

func (x *Index) fillBuckets(header *baseHeader) []uint32 {
	buckets := make([]uint32, header.bucketCount())
	for n := range Num(header.objectCount) {
		bucket, tag := header.bucketOf(x.raw(n))
		for buckets[bucket] != 0 {
			bucket = (bucket + 1) % len(buckets)
		}
		buckets[bucket] = tag | uint32(n+1)
	}
	return buckets
}
