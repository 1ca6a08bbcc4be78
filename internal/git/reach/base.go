package reach

import (
	"encoding/binary"
	"math/bits"
	"runtime"

	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// base is the bulk of an index, which is read where it is mapped. Its numbers are in the byte order
// of the machine that wrote it; on another, the checksums fail and the index is built again.
type base struct {
	baseHeader
	idSize int
	data   *checkedData // nil if the base is empty

	header      section[baseHeader]
	packs       section[packOrder]
	checkpoints section[commitNum] // ascending
	abridged    section[commitNum] // ascending
	ancestries  section[uint64]    // for each checkpoint, a set of commits
	commits     section[commitInfo]
	parents     section[commitNum]
	introduced  section[Num]
	kinds       section[object.Type]
	objects     section[objectInfo]
	ids         section[byte]
	buckets     section[uint32] // see bucketOf
	rows        section[uint32] // for each pack
}

// baseHeader follows the file's header, and determines where every section lies.
type baseHeader struct {
	multiplier                                             uint64 // random, for bucketOf
	objectCount, commitCount, parentCount, introducedCount uint32
	abridgedCount, checkpointCount, packCount, rowCount    uint32
}

// packOrder names a pack, and the part of base.rows that lists its entries in the order of their offsets.
type packOrder struct {
	checksum     pack.Checksum
	first, count uint32
}

// headerEnd is where the baseHeader begins: after the file's header, aligned.
const headerEnd = 24

// layOut places the sections in data, which may be nil, and returns the size that checksums cover.
func (b *base) layOut(data *checkedData) int {
	c := &sectionCursor{in: data, end: headerEnd}
	objects := int(b.objectCount)
	b.data = data
	b.header = nextSection[baseHeader](c, 1)
	b.packs = nextSection[packOrder](c, int(b.packCount))
	b.checkpoints = nextSection[commitNum](c, int(b.checkpointCount))
	b.abridged = nextSection[commitNum](c, int(b.abridgedCount))
	b.ancestries = nextSection[uint64](c, int(b.checkpointCount)*b.ancestryWords())
	b.commits = nextSection[commitInfo](c, int(b.commitCount))
	b.parents = nextSection[commitNum](c, int(b.parentCount))
	b.introduced = nextSection[Num](c, int(b.introducedCount))
	b.kinds = nextSection[object.Type](c, objects)
	b.objects = nextSection[objectInfo](c, objects)
	b.ids = nextSection[byte](c, objects*b.idSize)
	b.buckets = nextSection[uint32](c, b.bucketCount())
	b.rows = nextSection[uint32](c, int(b.rowCount))
	return c.end
}

// fileSize is the length of the file up to its first record.
func (h baseHeader) fileSize(format object.Format) int {
	b := base{baseHeader: h, idSize: format.Size()}
	size := b.layOut(nil)
	return size + 4*blocksIn(size)
}

func (h *baseHeader) ancestryWords() int { return (int(h.commitCount) + 63) / 64 }

func (h *baseHeader) bucketCount() int { return int(h.objectCount) + int(h.objectCount)/2 + 1 }

// bucketOf says where the search for an id begins. A bucket is zero, or a number plus one, with more
// bits of the id's hash above it: the tag, which keeps a search from reading the ids of other objects.
func (h *baseHeader) bucketOf(raw []byte) (bucket int, tag uint32) {
	hash := binary.LittleEndian.Uint64(raw) * h.multiplier
	place, _ := bits.Mul64(hash, uint64(h.bucketCount()))
	return int(place), uint32(hash) &^ h.numberMask()
}

func (h *baseHeader) numberMask() uint32 { return 1<<bits.Len32(h.objectCount) - 1 }

func (b *base) raw(n Num) []byte { return b.ids.slice(int(n)*b.idSize, (int(n)+1)*b.idSize) }

func (b *base) find(raw []byte) (Num, bool) {
	if b.objectCount == 0 {
		return 0, false
	}
	defer runtime.KeepAlive(b.data)
	mask := b.numberMask()
	bucket, tag := b.bucketOf(raw)
	for range b.buckets.items {
		value := b.buckets.at(bucket)
		if value == 0 {
			break
		}
		if n := Num(value&mask - 1); value&^mask == tag && string(b.raw(n)) == string(raw) {
			return n, true
		}
		bucket++
		if bucket == len(b.buckets.items) {
			bucket = 0
		}
	}
	return 0, false
}

// commitAndPrevious returns a commit, and the one whose lists end where its own begin.
func (b *base) commitAndPrevious(c commitNum) (commit, previous *commitInfo) {
	if c == 0 {
		return &b.commits.slice(0, 1)[0], &commitInfo{}
	}
	pair := b.commits.slice(int(c)-1, int(c)+1)
	return &pair[1], &pair[0]
}

func (b *base) parentsOf(c commitNum) []commitNum {
	commit, previous := b.commitAndPrevious(c)
	return b.parents.slice(int(previous.parentsEnd), int(commit.parentsEnd))
}

func (b *base) introducedBy(c commitNum) []Num {
	commit, previous := b.commitAndPrevious(c)
	return b.introduced.slice(int(previous.introducedEnd), int(commit.introducedEnd))
}

// ancestry returns the commits that the checkpoint at a place in the list reaches.
func (b *base) ancestry(place int) []uint64 {
	words := b.ancestryWords()
	return b.ancestries.slice(place*words, (place+1)*words)
}
