package reach

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"packd/internal/base/bitset"
	"packd/internal/git/object"
)

func fileOf(t testing.TB, x *Index) []byte {
	var file bytes.Buffer
	if err := x.WriteFile(&file, nil); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func save(t testing.TB, content []byte) string {
	path := filepath.Join(t.TempDir(), "index")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func reopen(t testing.TB, content []byte) *Index {
	x, _, err := Open(save(t, content), object.SHA1)
	if err != nil {
		t.Fatal(err)
	}
	return x
}

func testID(kind string, n int) object.ID {
	sum := sha1.Sum(fmt.Append(nil, kind, n))
	return object.SHA1.FromRaw(sum[:])
}

// randomHistory returns batches of commits with merges, repeated trees and some abridged commits, and each commit's parents.
func randomHistory(commits int) (batches []*Batch, parents [][]int) {
	random := rand.New(rand.NewPCG(1, 1))
	parents = make([][]int, commits)
	for n := 0; n < commits; {
		b := newBatch(object.SHA1)
		for end := min(commits, n+1+random.IntN(500)); n < end; n++ {
			for n > 0 && (parents[n] == nil || random.IntN(4) == 0) {
				parent := max(0, n-1-random.IntN(1+random.IntN(4)*random.IntN(2)))
				parents[n] = append(parents[n], parent)
				b.parents = append(b.parents, b.intern(testID("commit", parent)))
			}
			tree := testID("tree", n%5000)
			found := introduction{Object: Object{ID: tree, Type: object.TypeTree, Path: PathKey(n)}}
			if n > 0 {
				found.previous = testID("tree", (n-1)%5000)
			}
			_ = b.addIntroduction(&found)
			if random.IntN(100) == 0 {
				b.abridge()
			}
			b.endCommit(b.intern(testID("commit", n)), b.intern(tree), int64(n))
		}
		batches = append(batches, b)
	}
	return batches, parents
}

// describeAll reads every fact of an index.
func describeAll(x *Index) (text []byte, err error) {
	err = x.Read(func() error {
		text = x.Since(0).AppendRecord(nil)
		for n := range Num(x.Objects()) {
			found, ok := x.Find(x.ID(n))
			_, stray := x.Find(testID("absent", int(n)))
			text = fmt.Append(text, found, ok, stray, x.info(n).origin)
		}
		for c := commitNum(0); int(c) < x.Commits(); c += 7 {
			set := bitset.New[commitNum](x.Commits())
			x.markAncestors(set, []commitNum{c}, nil, nil)
			text = fmt.Append(text, set.Count())
		}
		return nil
	})
	return text, err
}

func TestAFileHoldsWhatMemoryDoes(t *testing.T) {
	t.Parallel()
	const commits = 7000
	batches, parents := randomHistory(commits)
	inMemory, mapped := NewIndex(object.SHA1), NewIndex(object.SHA1)
	var file []byte
	released := fileHeader(1, object.SHA1)
	for i, b := range batches {
		before := inMemory.Commits()
		inMemory, mapped = inMemory.Extend(b), mapped.Extend(b)
		released = inMemory.Since(before).AppendRecord(released)
		file = mapped.Since(before).AppendRecord(file)
		if i%5 == 0 && i < len(batches)-1 {
			file = fileOf(t, mapped)
			mapped = reopen(t, file)
		}
	}
	want, _ := describeAll(inMemory)
	for name, x := range map[string]*Index{"extended": mapped, "opened": reopen(t, file), "version 1": reopen(t, released)} {
		if got, err := describeAll(x); err != nil || !bytes.Equal(got, want) || x.Commits() != commits {
			t.Errorf("%s: it has %d commits, or other facts: %v", name, x.Commits(), err)
		}
	}
	if len(mapped.base.checkpoints.items) == 0 || mapped.TailObjects() == 0 {
		t.Fatal("the history needs checkpoints and a tail")
	}
	random := rand.New(rand.NewPCG(2, 2))
	for range 300 {
		tips := []commitNum{commitNum(random.IntN(commits)), commitNum(random.IntN(commits))}
		got, want := bitset.New[commitNum](commits), bitset.New[commitNum](commits)
		want.Add(tips[0])
		want.Add(tips[1])
		for n, list := range slices.Backward(parents) {
			for _, parent := range list {
				if want.Has(commitNum(n)) {
					want.Add(commitNum(parent))
				}
			}
		}
		mapped.markAncestors(got, tips, nil, nil)
		if !slices.Equal(got, want) {
			t.Fatalf("%v reach %d commits, want %d", tips, got.Count(), want.Count())
		}
	}
}

func indexOf(commits int) *Index {
	batches, _ := randomHistory(commits)
	x := NewIndex(object.SHA1)
	for _, b := range batches {
		x = x.Extend(b)
	}
	return x
}

func TestDamageToAnyBlockIsNoticed(t *testing.T) {
	t.Parallel()
	x := indexOf(1000)
	sound := fileOf(t, x)
	for at := 0; at < len(sound); at += min(blockSize/2, 1+at/4, max(1, (len(sound)-at)/2)) {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 0x10
		opened, _, err := Open(save(t, flipped), object.SHA1)
		if err == nil {
			_, err = describeAll(opened)
		}
		if !errors.Is(err, ErrDamagedIndex) && !errors.Is(err, ErrNewerIndex) {
			t.Fatalf("a flip at %d of %d gave %v", at, len(sound), err)
		}
	}
}

func TestAFileThatChangesWhileMappedIsNoticed(t *testing.T) {
	t.Parallel()
	sound := fileOf(t, indexOf(1000))
	for name, content := range map[string][]byte{"emptied": nil, "halved": sound[:len(sound)/2], "replaced": fileOf(t, indexOf(2000))} {
		path := save(t, sound)
		x, _, _ := Open(path, object.SHA1)
		if _, err := describeAll(x); err != nil || x.Damaged() {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		if x.Damaged() {
			continue
		}
		if _, err := describeAll(x); !errors.Is(err, ErrDamagedIndex) || !x.Damaged() {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOpeningReadsOneBlock(t *testing.T) {
	t.Parallel()
	x := reopen(t, fileOf(t, indexOf(5000)))
	for i := range x.base.data.checked {
		if got := x.base.data.checked[i].Load(); i == 0 && got != 1 || i > 0 && got != 0 {
			t.Errorf("word %d of the checked blocks is %b", i, got)
		}
	}
	if size := x.MemorySize(); size != 0 {
		t.Errorf("it takes %s", size)
	}
}

func TestBlocksThatGoBadAfterTheirCheckAreNotWrittenAgain(t *testing.T) {
	t.Parallel()
	sound := fileOf(t, indexOf(1000))
	for name, offsetIn := range map[string]func(*base) int{
		"an id":    func(b *base) int { return b.ids.offset + 1000 },
		"a parent": func(b *base) int { return b.parents.offset + 1000 },
	} {
		for _, write := range []bool{true, false} {
			path := save(t, sound)
			x, _, _ := Open(path, object.SHA1)
			if err := x.Verify(); err != nil {
				t.Fatal(err)
			}
			harmed := bytes.Clone(sound)
			copy(harmed[offsetIn(x.base):], "xxxx")
			if err := os.WriteFile(path, harmed, 0o600); err != nil {
				t.Fatal(err)
			}
			var err error
			switch {
			case write:
				err = x.WriteFile(io.Discard, nil)
			case name == "a parent":
				_, err = describeAll(x)
			default:
				x.Recheck()
				_, err = describeAll(x)
			}
			if !errors.Is(err, ErrDamagedIndex) {
				t.Errorf("%s, written again %t: %v", name, write, err)
			}
		}
	}
}

func TestEachLongBranchGetsACheckpoint(t *testing.T) {
	t.Parallel()
	const branches, length = 5, 100
	b := newBatch(object.SHA1)
	for n := range 1 + branches*length {
		if n > 0 {
			b.parents = append(b.parents, b.intern(testID("commit", max(0, n-branches))))
		}
		tree := testID("tree", n)
		_ = b.addIntroduction(&introduction{Object: Object{ID: tree, Type: object.TypeTree}})
		b.endCommit(b.intern(testID("commit", n)), b.intern(tree), 0)
	}
	x := reopen(t, fileOf(t, NewIndex(object.SHA1).Extend(b)))
	for tip := commitNum(x.Commits() - branches); int(tip) < x.Commits(); tip++ {
		reached := bitset.New[commitNum](x.Commits())
		x.markAncestors(reached, []commitNum{tip}, nil, nil)
		if got := reached.Count(); got != length+1 || !slices.Contains(x.base.checkpoints.all(), tip-branches*checkpointSpacing) {
			t.Errorf("commit %d reaches %d, and the checkpoints are %v", tip, got, x.base.checkpoints.all())
		}
	}
}
