package refs_test

import (
	"errors"
	"fmt"
	"sync"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/git/refs"
)

// crowded returns a store with count packed refs, which syncs for real.
func crowded(b *testing.B, l layout, count int) *fixture {
	f := l.create(b)
	for done := 0; done < count; done += 100_000 {
		f.commit(l.moves(nil, numbered(fmt.Sprintf("refs/tags/v%d.", done), min(count-done, 100_000), 1))...)
	}
	must(b, f.Pack(nil))
	f = l.open(b, f.dir, durable.OS{})
	f.snapshot()
	return f
}

func eachSize(b *testing.B, run func(*testing.B, *fixture)) {
	for _, l := range []layout{filesLayout, reftableLayout} {
		for _, count := range []int{1000, 500_000} {
			b.Run(fmt.Sprint(l.storage, "/", count), func(b *testing.B) { run(b, crowded(b, l, count)) })
		}
	}
}

func BenchmarkUpdateAndList(b *testing.B) {
	eachSize(b, func(b *testing.B, f *fixture) {
		for i := 0; b.Loop(); i++ {
			f.commit(f.move(main, i, i+1))
			for range f.snapshot().All("refs/heads/") {
			}
		}
	})
}

func BenchmarkUnchangedSnapshot(b *testing.B) {
	for f := crowded(b, filesLayout, 1000); b.Loop(); {
		f.snapshot()
	}
}

func BenchmarkSixteenWriters(b *testing.B) {
	for _, l := range []layout{filesLayout, reftableLayout} {
		b.Run(l.storage, func(b *testing.B) {
			const writers, each = 16, 20
			f := crowded(b, l, 1000)
			for round := 0; b.Loop(); round++ {
				var group sync.WaitGroup
				for name := range numbered("refs/heads/w", writers, 0) {
					group.Go(func() {
						for i := round * each; i < (round+1)*each; i++ {
							if err := f.Commit(single(l.move(name, i, i+1)))[0]; err != nil {
								b.Error(err)
							}
						}
					})
				}
				group.Wait()
			}
			b.ReportMetric(float64(b.N*writers*each)/b.Elapsed().Seconds(), "updates/s")
		})
	}
}

func BenchmarkMirror(b *testing.B) {
	for _, l := range []layout{filesLayout, reftableLayout} {
		for shape, pattern := range map[string]refs.Name{"flat": "", "nested": "/head"} {
			b.Run(l.storage+"/"+shape, func(b *testing.B) {
				var updates []refs.Update
				for name := range numbered("refs/pull/", 10_000, 0) {
					updates = append(updates, l.move(name+pattern, 0, 1))
				}
				for b.Loop() {
					must(b, errors.Join(l.open(b, l.create(b).dir, durable.OS{}).Commit(single(updates...))...))
				}
			})
		}
	}
}
