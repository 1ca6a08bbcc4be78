package pack

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/delta"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func ingester(t testing.TB, format object.Format) *Ingester {
	return &Ingester{FS: durable.OS{}, Dir: t.TempDir(), Format: format, Limits: limits.Default()}
}

func ingest(t testing.TB, g *Ingester, source io.Reader) (*File, error) {
	result, err := g.Ingest(t.Context(), source)
	result.Close()
	if err != nil || result.Count == 0 {
		return nil, err
	}
	file, err := Open(result.Stem, g.Format)
	check(t, err)
	t.Cleanup(file.Release)
	return file, nil
}

type blob []byte

func (b blob) id() object.ID {
	id, _ := object.SHA1.NewHasher().Sum(object.TypeBlob, b)
	return id
}

// build writes blobs, each as a delta on the base beside it, if there is one.
func build(t testing.TB, pairs ...[2]blob) []byte {
	var out bytes.Buffer
	w := NewWriter(&out, object.SHA1, len(pairs))
	for _, pair := range pairs {
		header, data := Entry{Kind: Kind(object.TypeBlob)}, []byte(pair[0])
		if pair[1] != nil {
			header, data = Entry{Kind: RefDelta, BaseID: pair[1].id()}, delta.NewIndex(pair[1]).Encode(pair[0], 1<<30)
		}
		header.Size = int64(len(data))
		check(t, w.Add(header, Deflate(data, Quick)))
	}
	check(t, w.Finish())
	return out.Bytes()
}

func TestIndexEqualsGits(t *testing.T) {
	t.Parallel()
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		git := gittest.Init(t, "--bare", "--object-format="+format.String())
		git.History(1, 80)
		for _, deltas := range []string{"--delta-base-offset", "--no-delta-base-offset"} {
			stem := filepath.Join(t.TempDir(), "theirs")
			stem += "-" + git.Git("pack-objects", "-q", "--all", "--no-reuse-delta", deltas, stem)
			content, err := os.ReadFile(stem + ".pack")
			check(t, err)
			// Reading on after the pack's end would wait for ever on a real connection.
			source := io.MultiReader(iotest.OneByteReader(bytes.NewReader(content)), iotest.ErrReader(errors.New("read past the end")))
			file, err := ingest(t, ingester(t, format), source)
			check(t, err)
			if want, _ := os.ReadFile(stem + ".idx"); !bytes.Equal(file.index.Data, want) {
				t.Errorf("%s %s: the index differs", format, deltas)
			}
		}
	}
}

func TestEveryCutAndEveryFlipIsRefused(t *testing.T) {
	t.Parallel()
	a, b := blob(strings.Repeat("some text\n", 9)), blob(strings.Repeat("some text\n", 10))
	valid, g := build(t, [2]blob{b, a}, [2]blob{a}), ingester(t, object.SHA1)
	for at := range valid {
		if _, err := ingest(t, g, bytes.NewReader(valid[:at])); !errors.Is(err, ErrTruncated) {
			t.Errorf("cut at %d: %v", at, err)
		}
		flipped := bytes.Clone(valid)
		flipped[at] ^= 1
		if _, err := ingest(t, g, bytes.NewReader(flipped)); err == nil {
			t.Errorf("a flip at %d passes", at)
		}
	}
}

func TestThinPacks(t *testing.T) {
	t.Parallel()
	a, b, c := blob(strings.Repeat("a", 99)), blob(strings.Repeat("a", 98)+"b"), blob(strings.Repeat("a", 98)+"c")
	for name, test := range map[string]struct {
		pack    []byte
		objects int
	}{
		"a base is appended":         {build(t, [2]blob{c, a}), 2},
		"a base outside and in":      {build(t, [2]blob{c, b}, [2]blob{b, a}), 3},
		"a delta on itself":          {build(t, [2]blob{a, a}), 0},
		"a cycle through both bases": {build(t, [2]blob{a, b}, [2]blob{b, a}), 0},
		"an object twice":            {build(t, [2]blob{c}, [2]blob{c}), 0},
		"a missing base":             {build(t, [2]blob{a, c}), 0},
	} {
		thinBase := gittest.Objects{}
		thinBase.Add(object.TypeBlob, string(a))
		thinBase.Add(object.TypeBlob, string(b))
		g := ingester(t, object.SHA1)
		g.Base = thinBase.Stream
		file, err := ingest(t, g, bytes.NewReader(test.pack))
		if (err == nil) != (test.objects > 0) || err == nil && file.Count() != test.objects {
			t.Errorf("%s: %v", name, err)
		} else if err == nil {
			gittest.Init(t).Git("verify-pack", file.Stem()+".idx")
		}
	}
}

func TestLargeDeltasGoThroughScratchSpace(t *testing.T) {
	t.Parallel()
	base := make(blob, LargeObject+1)
	target := append(slices.Clone(base), "tail"...)
	file, err := ingest(t, ingester(t, object.SHA1), bytes.NewReader(build(t, [2]blob{base}, [2]blob{target, base})))
	check(t, err)
	for _, want := range []blob{base, target} {
		offset, _ := file.Find(want.id())
		_, _, source, err := file.Stream(offset)
		check(t, err)
		got, err := io.ReadAll(source)
		check(t, errors.Join(err, source.Close()))
		if !bytes.Equal(got, want) {
			t.Fatal("the content changed")
		}
	}
}

func TestTruncatingAMappedPackIsAnError(t *testing.T) {
	t.Parallel()
	content := make(blob, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	file, err := ingest(t, ingester(t, object.SHA1), bytes.NewReader(build(t, [2]blob{content})))
	check(t, err)
	_, _, source, err := file.Stream(HeaderSize)
	check(t, err)
	defer source.Close()
	check(t, errors.Join(os.Chmod(file.Stem()+".pack", 0o600), os.Truncate(file.Stem()+".pack", 4096)))
	if _, err := io.Copy(io.Discard, source); !errors.Is(err, mapped.ErrFault) {
		t.Fatal(err)
	}
}

func TestOffsetsBeyondFourGiB(t *testing.T) {
	var rows []*idxRow
	for i, offset := range []int64{12, 1<<31 - 1, 1 << 31, 5 << 32} {
		rows = append(rows, &idxRow{id: blob{byte(i)}.id(), offset: offset})
	}
	slices.SortFunc(rows, compareRows)
	var out bytes.Buffer
	check(t, writeIdx(&out, object.SHA1, rows, make([]byte, 20)))
	x, err := parseIdx(out.Bytes(), object.SHA1)
	check(t, err)
	for _, want := range rows {
		if row, ok := x.find(want.id); !ok || x.offset(row) != want.offset {
			t.Errorf("offset %d reads as %d", want.offset, x.offset(row))
		}
	}
}

func seedPack(f *testing.F) []byte {
	a, b := blob(strings.Repeat("text\n", 9)), blob(strings.Repeat("text\n", 10))
	return build(f, [2]blob{a}, [2]blob{b, a})
}

// FuzzIngest adds the checksum itself. Whatever is accepted must read back under its ids.
func FuzzIngest(f *testing.F) {
	seed := seedPack(f)
	_, err := ingest(f, ingester(f, object.SHA1), bytes.NewReader(seed))
	check(f, err)
	f.Add(seed[:len(seed)-20])
	f.Fuzz(func(t *testing.T, entries []byte) {
		g := ingester(t, object.SHA1)
		g.Limits.InflatedSize = 4 * limits.MiB
		sum := sha1.Sum(entries)
		file, _ := ingest(t, g, bytes.NewReader(slices.Concat(entries, sum[:])))
		for row := 0; file != nil && row < file.Count(); row++ {
			offset, _ := file.Find(file.ID(row))
			kind, data, err := file.Read(offset, AnyType)
			if id, _ := object.SHA1.NewHasher().Sum(kind, data); err != nil || id != file.ID(row) {
				t.Fatal(id, err)
			}
		}
	})
}

// FuzzStored reads a pack and an index that may both be damaged: what passes its check must be readable bytes.
func FuzzStored(f *testing.F) {
	valid, err := ingest(f, ingester(f, object.SHA1), bytes.NewReader(seedPack(f)))
	check(f, err)
	f.Add(valid.pack.Data, valid.index.Data)
	f.Fuzz(func(t *testing.T, content, index []byte) {
		file := &File{serial: serials.Add(1), pack: mapped.Region{Data: content}, index: mapped.Region{Data: index}}
		if file.parse(object.SHA1) != nil {
			return
		}
		for row := range file.Count() {
			if offset, ok := file.Find(file.ID(row)); ok {
				_, size, statErr := file.Stat(offset)
				if _, data, err := file.Read(offset, AnyType); err == nil && (statErr != nil || size != int64(len(data))) {
					t.Fatalf("read %d bytes, but the size is %d: %v", len(data), size, statErr)
				}
			}
		}
		layout, err := file.Layout()
		for at := Position(0); err == nil && int(at) < file.Count(); at++ {
			if _, err := layout.Base(at); err == nil && len(file.Bytes(layout.Offset(at), layout.Offset(at+1))) == 0 {
				t.Fatal("an empty entry passes")
			}
		}
	})
}
