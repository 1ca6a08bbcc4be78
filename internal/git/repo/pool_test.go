package repo_test

import (
	"io"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

func TestPoolDropsOnlyIdleIndexes(t *testing.T) {
	t.Parallel()
	bounds := limits.Default()
	bounds.Memory = 8 // no index fits
	pool := repo.NewPool(repo.Options{Limits: bounds})
	defer pool.Close()
	newRepo := func() string {
		client := gittest.Init(t)
		client.Commit("file", "1")
		return client.Git("rev-parse", "--absolute-git-dir")
	}
	open := func(dir string) *repo.Repo {
		r, err := pool.Open(dir)
		if err == nil {
			err = r.UpdateIndex(t.Context(), nil)
		}
		if err != nil {
			t.Fatal(err)
		}
		view, err := r.Snapshot()
		check(t, err)
		defer view.Close()
		check(t, view.WritePack(t.Context(), io.Discard, repo.PackRequest{Query: reach.Query{Wants: view.Tips(refs.Scope{})}}))
		return r
	}
	dir := newRepo()
	first := open(dir)
	open(newRepo()).Close()
	second := open(dir)
	if second != first {
		t.Error("a repository in use was opened again, with a second index")
	}
	first.Close()
	second.Close()
	open(newRepo()).Close()
	third := open(dir)
	defer third.Close()
	if third == first {
		t.Error("an idle index was kept beyond the budget")
	}
}
