// Package sha1batch is SHA-1 with collision detection, which tests many blocks at a time.
//
// The method is Stevens and Shumow's, "Speeding up detection of SHA-1 collision attacks using
// unavoidable attack conditions" (2017). Those conditions rule out about 19 blocks in 20, and each of
// the rest is recompressed. No verdict changes the hash state, so both steps can wait until there is
// enough work for vector instructions.
//
// The disturbance vectors and their conditions come from package sha1cd, and so every verdict is the
// same as its. Unlike there, the sum of an attack is plain SHA-1's, and must not be used.
package sha1batch

import "math/bits"

const (
	blockSize = 64
	batchSize = 128 // blocks
)

// state is SHA-1's chaining value in the order of the SHA instructions: d, c, b, a, three zeros, e.
type state [8]uint32

// statePlaces says where a to e are in a state.
var statePlaces = [...]int{3, 2, 1, 0, 7}

// words is a block, with each four words in reverse order.
type words [16]uint32

// record is what the detection needs of one block.
type record struct {
	before state
	words  words
	// edges has the lowest and the highest byte of the expanded words 35 to 66.
	edges [64]byte //nolint:unused // only assembly uses it
}

// blockSet has a bit for each block of a batch.
type blockSet [batchSize / 64]uint64

// batch holds the blocks that are compressed and not yet tested.
type batch struct {
	records  [batchSize + 1]record // the one at count has only the present state
	count    int
	suspects suspects
}

func (b *batch) state() *state { return &b.records[b.count].before }

// restart drops all blocks and verdicts.
func (b *batch) restart(from state) {
	b.count = 0
	b.suspects.count = 0
	b.suspects.collided = false
	*b.state() = from
}

// add compresses whole blocks.
func (b *batch) add(data []byte) {
	for len(data) > 0 {
		blocks := min(len(data)/blockSize, batchSize-b.count)
		compress(&b.records[b.count], &data[0], blocks)
		data = data[blocks*blockSize:]
		b.advance(blocks)
	}
}

// addTwo is add for two batches.
func addTwo(a *batch, aData []byte, b *batch, bData []byte) {
	for len(aData) > 0 && len(bData) > 0 {
		blocks := min(len(aData)/blockSize, len(bData)/blockSize, batchSize-a.count, batchSize-b.count)
		compressTwo(&a.records[a.count], &aData[0], &b.records[b.count], &bData[0], blocks)
		aData = aData[blocks*blockSize:]
		bData = bData[blocks*blockSize:]
		a.advance(blocks)
		b.advance(blocks)
	}
	a.add(aData)
	b.add(bData)
}

func (b *batch) advance(blocks int) {
	b.count += blocks
	if b.count == batchSize {
		b.findSuspects()
	}
}

// findSuspects empties the batch.
func (b *batch) findSuspects() {
	var met [vectorCount]blockSet
	filter(&met, &b.records[0], b.count)
	for first := 0; first < b.count; first += 64 {
		filled := uint64(1)<<(b.count-first) - 1
		// Most vectors have no suspect. Listing the others first saves mispredicted branches.
		var some uint32
		for v := range met {
			blocks := met[v][first/64] & filled
			some |= uint32((blocks|-blocks)>>63) << v
		}
		for ; some != 0; some &= some - 1 {
			v := bits.TrailingZeros32(some)
			for blocks := met[v][first/64] & filled; blocks != 0; blocks &= blocks - 1 {
				at := first + bits.TrailingZeros64(blocks)
				b.suspects.add(&vectors[v], &b.records[at], &b.records[at+1])
			}
		}
	}
	b.records[0].before = *b.state()
	b.count = 0
}

// collided reports whether any block since restart is part of an attack.
func (b *batch) collided() bool {
	if b.count > 0 {
		b.findSuspects()
	}
	b.suspects.judge()
	return b.suspects.collided
}
