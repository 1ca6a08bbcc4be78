package pack

import "encoding/binary"

// keptAt is a place in a keptData; zero means none.
type keptAt uint32

// keptData holds the inflated data of entries, each after its length, so that they need not be inflated again.
type keptData struct{ chunks [][]byte }

const (
	keptChunkBits = 21
	keptChunkSize = 1 << keptChunkBits
	maxKeptChunks = 1 << (32 - keptChunkBits)
	keptPrefix    = 4
)

// fits reports whether the last chunk has room for so much data.
func (k *keptData) fits(size int64) bool {
	if len(k.chunks) == 0 {
		return false
	}
	last := k.chunks[len(k.chunks)-1]
	return keptPrefix+size < int64(cap(last)-len(last))
}

func (k *keptData) addChunk(size int) { k.chunks = append(k.chunks, make([]byte, 0, size)) }

// add makes room for data that fits.
func (k *keptData) add(size int64) keptAt {
	n := len(k.chunks) - 1
	chunk := binary.LittleEndian.AppendUint32(k.chunks[n], uint32(size))
	k.chunks[n] = chunk[:len(chunk)+int(size)]
	return keptAt(n<<keptChunkBits | len(chunk))
}

func (k *keptData) at(place keptAt) []byte {
	chunk := k.chunks[place>>keptChunkBits]
	start := place % keptChunkSize
	return chunk[start:][:binary.LittleEndian.Uint32(chunk[start-keptPrefix:])]
}

const (
	// keptMemory is the part of receivedMemory that is unused until the deltas are resolved.
	keptMemory = 192
	// Most of the cost of inflating a small delta is in starting, so those save the most for their size.
	maxKeptDelta = 2048
	// keptGrowth is how much larger each chunk of deltas is than the one before.
	keptGrowth = 128 << 10
)

// keepDelta copies the data of the entry that was added last, if that is worth its memory.
func (r *resolver) keepDelta(data []byte) {
	size := int64(len(data))
	if size > maxKeptDelta {
		return
	}
	if !r.kept.fits(size) {
		// Chunks grow, so that a small push takes little and a large one has enough places.
		chunkSize := min(keptGrowth*(1+len(r.kept.chunks)), keptChunkSize)
		if r.keptSize+chunkSize > keptMemory*len(r.objects) || len(r.kept.chunks) == maxKeptChunks {
			return
		}
		r.kept.addChunk(chunkSize)
		r.keptSize += chunkSize
	}
	place := r.kept.add(size)
	copy(r.kept.at(place), data)
	r.objects[len(r.objects)-1].kept = place
}
