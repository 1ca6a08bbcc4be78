package metered

import (
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/testkit/gittest"
)

func TestLargeTreesAndCommitsAreNotHeld(t *testing.T) {
	git, objects := gittest.Init(t, "--bare"), gittest.Objects{}
	blob := objects.Add(object.TypeBlob, "")
	entries := []object.Entry{{Mode: object.ModeFile, Name: []byte(strings.Repeat("-", 200_000)), ID: blob}}
	for i := range 100_000 {
		entries = append(entries, object.Entry{Mode: object.ModeFile, Name: fmt.Appendf(nil, "%06d", i), ID: blob})
	}
	tree := objects.AddTree(entries...)
	commit := objects.AddCommit(strings.Repeat("a", 4<<20), tree)
	git.Store(objects)
	store := odb.Open(filepath.Join(git.Dir, "objects"), tree.Format())
	defer store.Close()
	view, err := store.View()
	if err != nil {
		t.Fatal(err)
	}
	defer view.Close()

	r := New(t.Context(), view, limits.Default())
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	start, err := r.Commit(commit)
	if err != nil || start.Tree != tree {
		t.Fatalf("the commit: %v", err)
	}
	if entry, err := r.Lookup(tree, "099999"); err != nil || entry.ID != blob {
		t.Errorf("the last entry is %v, %v", entry, err)
	}
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 1<<20 {
		t.Errorf("%d bytes allocated", allocated)
	}

	r.limits.MetadataSize = limits.MiB
	_, err = r.Lookup(tree, "000000")
	if key, _ := limits.KeyOf(err); key != "metadata_size" {
		t.Errorf("a tree over the limit: %v", err)
	}
}
