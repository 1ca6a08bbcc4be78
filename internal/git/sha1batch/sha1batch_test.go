package sha1batch

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pjbgf/sha1cd"
	"github.com/pjbgf/sha1cd/ubc"
)

func newDigest(t testing.TB) *Digest {
	if !Available() {
		t.Skip("this processor lacks the instructions")
	}
	return new(Digest)
}

func randomBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// vectorsMet is sha1cd's filter: the disturbance vectors whose conditions a block meets.
func vectorsMet(block []byte) uint32 {
	var w [stepCount]uint32
	for i := range 16 {
		w[i] = binary.BigEndian.Uint32(block[4*i:])
	}
	for i := 16; i < len(w); i++ {
		w[i] = bits.RotateLeft32(w[i-3]^w[i-8]^w[i-14]^w[i-16], 1)
	}
	return ubc.CalculateDvMask(&w)
}

// suspectBlocks returns some blocks that meet each vector's conditions.
func suspectBlocks() (found [vectorCount][][]byte) {
	for block := range slices.Chunk(randomBytes(2, 32<<20), blockSize) {
		for met := vectorsMet(block); met != 0; met &= met - 1 {
			v := bits.TrailingZeros32(met)
			found[v] = append(found[v], block)
		}
	}
	return found
}

// sumInPieces writes each piece alone, or on either side of another message.
func sumInPieces(d *Digest, message []byte, random *rand.Rand) ([]byte, bool) {
	var other Digest
	other.Reset()
	d.Reset()
	for rest := message; len(rest) > 0; {
		piece := rest[:1+random.IntN(len(rest))]
		rest = rest[len(piece):]
		beside := message[random.IntN(len(message)):]
		switch random.IntN(3) {
		case 0:
			_, _ = d.Write(piece)
		case 1:
			WriteTwo(d, piece, &other, beside)
		case 2:
			WriteTwo(&other, beside, d, piece)
		}
	}
	return d.CollisionResistantSum(nil)
}

func TestFilterIsThatOfSHA1CD(t *testing.T) {
	records := &newDigest(t).batch.records
	var seen uint32
	for data := range slices.Chunk(randomBytes(1, 32<<20), batchSize*blockSize) {
		var met [vectorCount]blockSet
		compress(&records[0], &data[0], batchSize)
		filter(&met, &records[0], batchSize)
		for at := range batchSize {
			var got uint32
			for v := range met {
				got |= uint32(met[v][at/64]>>(at%64)&1) << v
			}
			block := data[at*blockSize:][:blockSize]
			if want := vectorsMet(block); got != want {
				t.Fatalf("block %x meets the conditions of %032b, want %032b", block, got, want)
			}
			seen |= got
		}
	}
	if seen != ^uint32(0) {
		t.Errorf("only the vectors %032b were met", seen)
	}
}

func TestSumsAreThoseOfSHA1CD(t *testing.T) {
	d := newDigest(t)
	suspects := suspectBlocks()
	mixed := slices.Concat(suspects[:]...)
	random := rand.New(rand.NewPCG(1, 2))
	random.Shuffle(len(mixed), func(i, j int) { mixed[i], mixed[j] = mixed[j], mixed[i] })
	for _, source := range [][]byte{randomBytes(3, 1<<20), slices.Concat(mixed...), make([]byte, 1<<20)} {
		for range 2000 {
			message := source[blockSize*random.IntN(10_000):][:random.IntN(1<<random.IntN(17))]
			got, collided := sumInPieces(d, message, random)
			if want, wantCollided := sha1cd.Sum(message); !bytes.Equal(got, want[:]) || collided != wantCollided {
				t.Fatalf("%d bytes: got %x, %t; want %x, %t", len(message), got, collided, want, wantCollided)
			}
		}
	}
}

// setDifference changes a vector both in sha1cd and in this package.
func setDifference(v int, difference [stepCount]uint32) {
	ubc.SHA1_dvs()[v].Dm = difference
	vectors = readVectors()
}

// localCollision disturbs one bit at a step, and corrects it in the next five. That works in some blocks.
func localCollision(step, bit int) (difference [stepCount]uint32) {
	for later, rotation := range []int{0, 5, 0, 30, 30, 30} {
		difference[step+later] = bits.RotateLeft32(1, bit+rotation)
	}
	return difference
}

// No collision along most vectors is known, so each in turn gets a difference with which collisions are common.
func TestVerdictsAreThoseOfSHA1CD(t *testing.T) {
	d := newDigest(t)
	random := rand.New(rand.NewPCG(3, 4))
	filler := randomBytes(4, 1<<20)
	for v, suspects := range suspectBlocks() {
		original := ubc.SHA1_dvs()[v]
		test := int(original.TestT)
		for _, step := range []int{v * 52 / vectorCount, test - 6, test, 74} {
			attacks := 0
			for tries := 0; (attacks < 3 || tries-attacks < 3) && !t.Failed(); tries++ {
				setDifference(v, localCollision(step, random.IntN(32)))
				before := filler[random.IntN(1<<19):][:blockSize*random.IntN(2*batchSize)]
				after := filler[random.IntN(1<<19):][:random.IntN(1<<random.IntN(15))]
				message := slices.Concat(before, suspects[random.IntN(len(suspects))], after)
				_, want := sha1cd.Sum(message)
				if _, got := sumInPieces(d, message, random); got != want {
					t.Errorf("vector %d, step %d, message %d: collided = %t, want %t", v, step, tries, got, want)
				}
				if tries == 5000 {
					t.Errorf("vector %d, step %d: %d of %d messages collided", v, step, attacks, tries)
				}
				if want {
					attacks++
				}
			}
		}
		setDifference(v, original.Dm)
	}
}

func BenchmarkDigest(b *testing.B) {
	d := newDigest(b)
	data := randomBytes(5, 1<<20)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		d.Reset()
		_, _ = d.Write(data)
	}
}

func BenchmarkTwoDigests(b *testing.B) {
	first, second := newDigest(b), newDigest(b)
	data := randomBytes(5, 1<<20)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		first.Reset()
		second.Reset()
		WriteTwo(first, data[:len(data)/2], second, data[len(data)/2:])
	}
}

func BenchmarkSHA1CD(b *testing.B) {
	data := randomBytes(5, 1<<20)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		sha1cd.Sum(data)
	}
}
