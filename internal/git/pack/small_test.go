package pack

import (
	"bytes"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/delta"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// receive ingests a pack that may be thin, in memory if that is allowed and the pack is small.
func receive(t *testing.T, content []byte, inMemory bool, bases ...blob) *Ingested {
	g := ingester(t, object.SHA1)
	if dir := t.TempDir(); inMemory {
		g.MakeDir = func() (string, error) { return dir, nil }
	}
	g.Base = func(id object.ID) (object.Type, int64, io.ReadCloser, error) {
		at := slices.IndexFunc(bases, func(b blob) bool { return b.id() == id })
		if at < 0 {
			return 0, 0, nil, object.MissingError{ID: id}
		}
		return object.TypeBlob, int64(len(bases[at])), io.NopCloser(bytes.NewReader(bases[at])), nil
	}
	result, err := g.Ingest(t.Context(), bytes.NewReader(slices.Concat(content, []byte("not of the pack"))))
	check(t, err)
	result.Close()
	if left, _ := os.ReadDir(g.Dir); inMemory && len(left) > 0 {
		t.Errorf("%v is outside the directory that was made for the pack", left)
	}
	return result
}

func randomBlob(seed byte, size int) blob {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func edited(b blob, text string) blob { return slices.Concat(b, blob(text)) }

// expectGitsIndex has Git index a pack, which it refuses if an object is there twice.
func expectGitsIndex(t *testing.T, git *gittest.Repo, f *File) {
	t.Helper()
	stem := filepath.Join(t.TempDir(), "pack")
	check(t, os.WriteFile(stem+".pack", f.pack.Data, 0o666))
	git.Git("index-pack", "--strict", stem+".pack")
	if want, _ := os.ReadFile(stem + ".idx"); !bytes.Equal(f.index.Data, want) {
		t.Error("the index differs from Git's")
	}
}

func TestAPackIsTheSameInMemoryAndOnDisk(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	thin := func(count, size int) (pairs [][2]blob) {
		for i := range count {
			base := randomBlob(byte(i), size)
			pairs = append(pairs, [2]blob{edited(base, "more"), base})
		}
		return pairs
	}
	var many [][2]blob
	for i := range maxSmallCount + 1 {
		many = append(many, [2]blob{randomBlob(0, i+1)})
	}
	for name, test := range map[string]struct {
		pairs [][2]blob
		small bool
	}{
		"whole":                     {[][2]blob{{blob("text")}}, true},
		"an empty base":             {[][2]blob{{blob("text"), blob{}}}, true},
		"a base of one full block":  {thin(1, 65535), true},
		"bases of several blocks":   {thin(2, 150_000), true},
		"large as it arrives":       {[][2]blob{{randomBlob(1, int(maxSmallSize))}}, false},
		"large with its bases":      {thin(6, SmallBase), false},
		"large with deflated bases": {thin(2, 3*SmallBase), false},
		"large once inflated":       {[][2]blob{{make(blob, earlyAfter)}}, false},
		"many objects":              {many, false},
	} {
		var bases []blob
		for _, pair := range test.pairs {
			if pair[1] != nil {
				bases = append(bases, pair[1])
			}
		}
		content := build(t, test.pairs...)
		ours, onDisk := receive(t, content, true, bases...), receive(t, content, false, bases...)
		if (ours.Small != nil) != test.small || ours.Name != onDisk.Name {
			t.Errorf("%s: %s, in memory: %t; on disk it is %s", name, ours.Name, ours.Small != nil, onDisk.Name)
		}
		file, err := ours.Open(object.SHA1)
		check(t, err)
		expectGitsIndex(t, git, file)
		file.Release()
	}
}

func TestJoinKeepsEachObjectOnce(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	var versions []blob
	for i := range 8 {
		versions = append(versions, edited(randomBlob(1, 300), strings.Repeat("x", i)))
	}
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		var packs []*Small
		var apart limits.Bytes
		want := map[object.ID]blob{}
		// Each pack is a chain through some versions, so that packs overlap and their deltas point both ways.
		for range 2 + random.IntN(4) {
			var chain []blob
			for _, at := range random.Perm(len(versions))[:2+random.IntN(3)] {
				chain = append(chain, versions[at])
				want[versions[at].id()] = versions[at]
			}
			p := receive(t, thinChain(chain), true, chain[0]).Small
			packs, apart = append(packs, p), apart+p.DiskUsage()
		}
		joined, err := Join(packs)
		check(t, err)
		written, err := joined.Write(filepath.Join(t.TempDir(), "pack"), func(path string) (durable.File, error) { return durable.OS{}.Create(path, 0o444) })
		check(t, err)
		written.Close()
		file, err := written.Open(object.SHA1)
		check(t, err)
		expectGitsIndex(t, git, file)
		if file.Count() != len(want) || file.DiskUsage() > apart || !file.WasThin() {
			t.Errorf("seed %d: %d objects in %s, want %d in at most %s", seed, file.Count(), file.DiskUsage(), len(want), apart)
		}
		for id, content := range want {
			offset, _ := file.Find(id)
			if _, got, err := file.Read(offset, object.TypeBlob); err != nil || !bytes.Equal(got, content) {
				t.Errorf("seed %d: %s is wrong: %v", seed, id, err)
			}
		}
	}
}

// thinChain leaves out the first blob, and has each other as a delta on the one before it.
func thinChain(chain []blob) []byte {
	var p gittest.RawPack
	last := p.RefDelta(chain[0].id(), delta.NewIndex(chain[0]).Encode(chain[1], 1<<30))
	for i := 2; i < len(chain); i++ {
		last = p.OffsetDelta(last, delta.NewIndex(chain[i-1]).Encode(chain[i], 1<<30))
	}
	return p.Bytes()
}
