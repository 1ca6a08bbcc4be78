package fetch

import (
	"fmt"
	"strings"
	"testing"

	"packd/internal/base/limits"
)

func newSparseFilter(t *testing.T, patterns string) *sparseFilter {
	list, err := parseSparse(t.Context(), patterns)
	if err != nil {
		t.Fatal(err)
	}
	return &sparseFilter{lists: []*sparseList{list}, bounds: limits.Default()}
}

func TestSparseFilterRunsUnderABudget(t *testing.T) {
	for _, c := range []struct {
		line    string
		refused bool
	}{
		{"/src/module%d/", false}, {"!/src/module%d/*/", false}, {"file%d.txt", false}, {"*.%d", false},
		{"\tchar *p%d = next(state);", false},
		{"*?*?*[%d]*?*[A-Z]*", true},
	} {
		var patterns strings.Builder
		for i := range 5000 {
			fmt.Fprintf(&patterns, c.line+"\n", i)
		}
		filter := newSparseFilter(t, patterns.String())
		filter.bounds.TreePaths = 1000 // so that only the allowance for each path counts
		var err error
		for i := 0; i < 20_000 && err == nil; i++ {
			_, err = filter.includes(t.Context(), fmt.Appendf(nil, "src/module%d/lib/file%d.c", i/10, i))
		}
		if key, _ := limits.KeyOf(err); (key == "tree_paths") != c.refused {
			t.Errorf("5,000 lines like %q: %v", c.line, err)
		}
	}
}
