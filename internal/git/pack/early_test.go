package pack

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"packd/internal/git/delta"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// longPack has about 8 MiB of objects of one type. Most deltas follow their base closely, some lie
// far from it, and with refDeltas some name it by its id. It returns the pack, and each object by its offset.
func longPack(t *testing.T, kind object.Type, refDeltas bool) ([]byte, map[int64][]byte) {
	const count = 3000
	random := rand.New(rand.NewPCG(1, 2))
	source := rand.NewChaCha8([32]byte{})
	out := bytes.NewBuffer(AppendHeader(nil, count))
	contents := map[int64][]byte{}
	var offsets []int64
	for i := range count {
		entry := Entry{Kind: Kind(kind), Offset: int64(out.Len())}
		content := make([]byte, 64+random.IntN(1<<(8+random.IntN(9))))
		if i == count*3/4 {
			content = make([]byte, keptChunkSize)
		}
		_, _ = source.Read(content)
		data := content
		if i > 0 && i != count*3/4 && random.IntN(4) > 0 {
			entry.Kind = OffsetDelta
			entry.BaseOffset = offsets[i-1-random.IntN(min(i, 3))]
			if random.IntN(10) == 0 {
				entry.BaseOffset = offsets[random.IntN(i)]
			}
			base := contents[entry.BaseOffset]
			if refDeltas && random.IntN(10) == 0 {
				entry.Kind = RefDelta
				entry.BaseID, _ = object.SHA1.NewHasher().Sum(kind, base)
			}
			content = bytes.Clone(base)
			copy(content[random.IntN(len(content)-16):], fmt.Sprint("version ", i))
			data = delta.NewIndex(base).Encode(content, 1<<30)
		}
		entry.Size = int64(len(data))
		out.Write(entry.AppendHeader(nil))
		check(t, DeflateTo(out, bytes.NewReader(data), Quick))
		offsets = append(offsets, entry.Offset)
		contents[entry.Offset] = content
	}
	sum := object.SHA1.NewChecksum()
	sum.Write(out.Bytes())
	return sum.Sum(out.Bytes()), contents
}

// waitingReader ends once ready is closed.
type waitingReader struct{ ready <-chan struct{} }

func (r waitingReader) Read([]byte) (int, error) {
	<-r.ready
	return 0, io.EOF
}

// holdBackEnd gives a pack's last bytes only after the first call of release.
func holdBackEnd(content []byte) (source io.Reader, release func()) {
	ready := make(chan struct{})
	end := len(content) - 100
	source = io.MultiReader(bytes.NewReader(content[:end]), waitingReader{ready}, bytes.NewReader(content[end:]))
	return source, sync.OnceFunc(func() { close(ready) })
}

func TestResolvingDuringTheScanChecksEachObjectOnce(t *testing.T) {
	t.Parallel()
	t.Run("offsets", func(t *testing.T) { testLongPack(t, false) })
	t.Run("ids too", func(t *testing.T) { testLongPack(t, true) })
}

func testLongPack(t *testing.T, refDeltas bool) {
	// Git's index-pack does not parse blobs, and Check does not see them.
	blobs, _ := longPack(t, object.TypeBlob, refDeltas)
	g := ingester(t, object.SHA1)
	g.Workers = 3
	file, err := ingest(t, g, bytes.NewReader(blobs))
	check(t, err)
	theirs := filepath.Join(t.TempDir(), "theirs.idx")
	gittest.Init(t, "--bare").Git("index-pack", "-o", theirs, file.Stem()+".pack")
	if want, _ := os.ReadFile(theirs); !bytes.Equal(file.index.Data, want) {
		t.Error("the index differs from Git's")
	}

	trees, contents := longPack(t, object.TypeTree, refDeltas)
	source, release := holdBackEnd(trees)
	var checked sync.Map
	g.Check = func(id object.ID, _ object.Type, data []byte) error {
		release()
		if _, twice := checked.LoadOrStore(id, bytes.Clone(data)); twice {
			t.Errorf("%s is checked twice", id)
		}
		return nil
	}
	file, err = ingest(t, g, source)
	check(t, err)
	for offset, content := range contents {
		id, _ := object.SHA1.NewHasher().Sum(object.TypeTree, content)
		seen, _ := checked.Load(id)
		data, _ := seen.([]byte)
		if got, _ := file.Find(id); got != offset || !bytes.Equal(data, content) {
			t.Fatalf("the object at %d is indexed at %d, and was checked with %d of %d bytes", offset, got, len(data), len(content))
		}
	}
}

func TestAFaultFoundDuringTheScanRefusesThePack(t *testing.T) {
	t.Parallel()
	trees, _ := longPack(t, object.TypeTree, true)
	source, release := holdBackEnd(trees)
	fault := errors.New("a fault")
	var first sync.Once
	g := ingester(t, object.SHA1)
	g.Workers = 2
	g.Check = func(object.ID, object.Type, []byte) (err error) {
		first.Do(func() { err = fault })
		release()
		return err
	}
	if _, err := ingest(t, g, source); !errors.Is(err, fault) {
		t.Errorf("got %v", err)
	}
}

func TestExpanderReadsWhatWasPacked(t *testing.T) {
	t.Parallel()
	trees, contents := longPack(t, object.TypeTree, true)
	file, err := ingest(t, ingester(t, object.SHA1), bytes.NewReader(trees))
	check(t, err)
	x := NewExpander(t.Context(), MinExpanderSize)
	defer x.Close()
	random := rand.New(rand.NewPCG(3, 4))
	for range 10_000 {
		offset, _ := file.Find(file.ID(random.IntN(1 + random.IntN(file.Count()))))
		want := contents[offset]
		if got, ok := x.Append(nil, file, offset, object.TypeTree); ok != (len(want) <= MaxExpanded) || ok && !bytes.Equal(got, want) {
			t.Fatalf("at %d: read %d bytes, %t; want %d", offset, len(got), ok, len(want))
		}
		if _, ok := x.Append(nil, file, offset, object.TypeBlob); ok {
			t.Fatalf("the tree at %d is read as a blob", offset)
		}
	}
}
