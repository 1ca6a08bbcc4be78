package reach

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"packd/internal/base/bitset"
	"packd/internal/git/object"
)

// A history long enough to have more checkpoints than are cached, written to its file in pieces.
func TestAncestryOfALongHistory(t *testing.T) {
	const commits = 12_000
	random := rand.New(rand.NewPCG(1, 1))
	id := func(kind string, n int) object.ID {
		sum := sha1.Sum(fmt.Append(nil, kind, n))
		return object.SHA1.FromRaw(sum[:])
	}
	parents := make([][]int, commits)
	written, file := NewIndex(object.SHA1), FileHeader(object.SHA1)
	for n := 0; n < commits; {
		b, before := newBatch(object.SHA1), written.Commits()
		for end := min(commits, n+1+random.IntN(500)); n < end; n++ {
			for n > 0 && (parents[n] == nil || random.IntN(4) == 0) {
				parent := max(0, n-1-random.IntN(1+random.IntN(4)*random.IntN(2)))
				parents[n] = append(parents[n], parent)
				b.parents = append(b.parents, b.intern(id("commit", parent)))
			}
			tree := id("tree", n%5000)
			_ = b.addIntroduction(&introduction{Object: Object{ID: tree, Type: object.TypeTree}})
			b.endCommit(b.intern(id("commit", n)), b.intern(tree), 0)
		}
		written = written.Extend(b)
		file = written.Since(before).AppendRecord(file)
	}
	x, _, err := Load(file, object.SHA1)
	if err != nil || x.Commits() != commits || !slices.Equal(x.introduced, written.introduced) {
		t.Fatal(x.Commits(), err)
	}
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
		x.markAllAncestors(got, tips)
		if !slices.Equal(got, want) {
			t.Fatalf("%v reach %d commits, want %d", tips, got.Count(), want.Count())
		}
	}
}
