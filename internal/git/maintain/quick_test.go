package maintain_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// addPacks stores packs of so many blobs each, all different.
func (f *fixture) addPacks(label string, counts ...int) {
	for i, count := range counts {
		var p gittest.RawPack
		for n := range count {
			p.Object(object.TypeBlob, fmt.Append(nil, label, " is long enough to have its deltas searched: ", i, n))
		}
		f.server.Pipe(p.Bytes(), "index-pack", "--stdin")
	}
}

func TestAQuickMergeLeavesPacksThatItWouldBarelyGrow(t *testing.T) {
	f := newFixture(t)
	f.addPacks("earlier", 40, 40)
	f.addPacks("pushed", slices.Repeat([]int{2}, 15)...)
	before := f.objects()
	f.run(maintain.Options{Quick: true})
	if packs := f.files("pack/*.pack"); len(packs) != 3 || f.objects() != before {
		t.Errorf("want the two earlier packs and one of all the others, got %v", packs)
	}
}

func TestALongMergePausesForNewPacks(t *testing.T) {
	f := newFixture(t)
	f.addPacks("earlier", slices.Repeat([]int{3}, 17)...)
	var pushed string
	arrive := sync.OnceFunc(func() {
		f.addPacks("meanwhile", slices.Repeat([]int{1}, 17)...)
		pushed = f.objects()
		time.Sleep(60 * time.Millisecond) // the merge is long
	})
	f.run(maintain.Options{Quick: true, Yield: arrive})
	if packs := f.files("pack/*.pack"); len(packs) != 2 || f.objects() != pushed {
		t.Errorf("want one pack of the earlier ones, and one of those that came meanwhile, got %v", packs)
	}
}
