package filestamp

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAListingChangesWithEveryEntry(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var want []string
	var listing Listing
	expect := func(changed bool) {
		t.Helper()
		next, err := List(dir, listing)
		check(t, err)
		got := next.Names()
		slices.Sort(got)
		if !slices.Equal(got, want) || changed && next == listing {
			t.Fatalf("%d names, want %d; the listing changed: %t", len(got), len(want), next != listing)
		}
		listing = next
	}
	for i := range 150 { // more than one call returns
		want = append(want, fmt.Sprintf("%0200d", i))
		check(t, os.WriteFile(dir+"/"+want[i], nil, 0o666))
		expect(true)
		expect(false)
	}
	check(t, os.WriteFile(dir+"/new", nil, 0o666))
	check(t, os.Rename(dir+"/new", dir+"/"+want[0]))
	expect(true)
	for len(want) > 0 {
		check(t, os.Remove(dir+"/"+want[0]))
		want = want[1:]
		expect(true)
	}
	check(t, os.Remove(dir))
	expect(false)
}

func TestAMarkedFileIsTrustedUntilItIsWritten(t *testing.T) {
	t.Parallel()
	path := t.TempDir() + "/file"
	check(t, os.WriteFile(path, []byte("one"), 0o666))
	mark := SetMark(path)
	stamp, marked := mark.Take(path)
	if !marked {
		t.Skip("this file system rounds times")
	}
	if !stamp.Unchanged(path) {
		t.Error("a marked file is not trusted")
	}
	check(t, os.WriteFile(path, []byte("two"), 0o666))
	if _, marked := mark.Take(path); marked || stamp.Unchanged(path) {
		t.Error("a write did not show")
	}
}
