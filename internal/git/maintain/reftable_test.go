package maintain_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

func TestReftablesAreMerged(t *testing.T) {
	f := newFixture(t)
	commit, _ := f.abandon()
	dir := f.server.Dir
	f.server.Git("config", "core.repositoryformatversion", "1")
	f.server.Git("config", "extensions.refStorage", "reftable")
	list := filepath.Join(dir, "reftable", "tables.list")
	check(t, errors.Join(os.Mkdir(filepath.Dir(list), 0o777), os.WriteFile(list, nil, 0o666)))
	r, err := repo.Open(dir, repo.Options{})
	check(t, err)
	defer r.Close()
	// A small table on a large one is left there by the write itself.
	for table, count := range []int{500, 1} {
		var updates []refs.Update
		for i := range count {
			updates = append(updates, refs.Update{Name: refs.Name(fmt.Sprint("refs/heads/", table, "-", i)), Old: object.SHA1.Zero(), New: f.id(commit)})
		}
		check(t, errors.Join(r.Commit(t.Context(), repo.Change{Transaction: refs.Transaction{Updates: updates, Atomic: true}})...))
	}
	tables := func() int {
		content, err := os.ReadFile(list)
		check(t, err)
		return len(strings.Fields(string(content)))
	}
	before := tables()
	check(t, maintain.Run(t.Context(), r, maintain.Options{}))
	if after := tables(); before != 2 || after != 1 {
		t.Fatalf("%d tables became %d", before, after)
	}
}
