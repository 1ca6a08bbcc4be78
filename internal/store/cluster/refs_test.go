package cluster

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
	"packd/internal/testkit/gittest"
)

func TestReadersNeverSeeOnlyTheDeletionThatMakesRoom(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	tip, _ := object.ParseID(git.Commit("file", "content"))
	git.Git("tag", "a")
	opened, err := repo.Open(git.Dir+"/.git", repo.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer opened.Close()
	snapshot := func() *repo.Snapshot {
		view, err := opened.Snapshot()
		if err != nil {
			panic(err)
		}
		return view
	}

	var done atomic.Bool
	var reader sync.WaitGroup
	defer reader.Wait()
	defer done.Store(true)
	var reads atomic.Int64
	reader.Go(func() {
		for ; !done.Load(); reads.Add(1) {
			view := snapshot()
			if tags := slices.Collect(view.Refs.All("refs/tags/")); len(tags) != 1 && !t.Failed() {
				t.Error("a reader saw", tags)
			}
			view.Close()
		}
	})
	view := snapshot()
	defer view.Close()
	names := [2]refs.Name{"refs/tags/a", "refs/tags/a/b"}
	for round := range 10 {
		for before := reads.Load(); reads.Load() == before; { // the reader must be at work
			runtime.Gosched()
		}
		from, to := names[round%2], names[1-round%2]
		err := moveRefs(view, []difference{
			{local: ledger.Ref{Name: from, ID: tip}, shared: ledger.Ref{Name: from}},
			{local: ledger.Ref{Name: to}, shared: ledger.Ref{Name: to, ID: tip}},
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}
