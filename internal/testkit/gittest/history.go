package gittest

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// History fills a repository with a random history: merges with up to three parents, several roots,
// reverts, copies, files that become directories, submodule entries, skewed dates, and tags of
// commits, tags, trees and blobs. One seed always gives the same history. It returns the commits,
// parents first; refs do not reach them all.
func (r *Repo) History(seed uint64, commits int) []string {
	h := &history{random: rand.New(rand.NewPCG(seed, 1)), idLength: 40}
	if r.Git("rev-parse", "--show-object-format") == "sha256" {
		h.idLength = 64
	}
	for n := range commits {
		h.addCommit(n)
	}
	r.Pipe([]byte(h.script.String()), "fast-import", "--quiet")
	names := make([]string, commits)
	for n := range names {
		names[n] = fmt.Sprintf("refs/commits/%d", n)
	}
	ids := strings.Fields(r.Git(append([]string{"rev-parse"}, names...)...))

	var updates strings.Builder
	for _, name := range names {
		fmt.Fprintf(&updates, "delete %s\n", name)
	}
	fmt.Fprintf(&updates, "update refs/heads/main %s\n", ids[commits-1])
	for i := range 3 {
		fmt.Fprintf(&updates, "update refs/heads/topic%d %s\n", i, ids[h.random.IntN(commits)])
	}
	r.Pipe([]byte(updates.String()), "update-ref", "--stdin")
	blob := strings.TrimSpace(string(r.Pipe(fmt.Appendf(nil, "tagged blob %d\n", seed), "hash-object", "-w", "--stdin")))
	for _, tag := range [][2]string{
		{"commit", ids[h.random.IntN(commits)]}, {"tag", "refs/tags/commit"},
		{"tree", ids[h.random.IntN(commits)] + "^{tree}"}, {"blob", blob},
	} {
		r.Git("tag", "-m", "of a "+tag[0], tag[0], tag[1])
	}
	return ids
}

type file struct{ mode, content string }

type history struct {
	random   *rand.Rand
	idLength int
	trees    []map[string]file
	script   strings.Builder
}

func (h *history) addCommit(n int) {
	date := 1_600_000_000 + 100*n
	if h.random.IntN(6) == 0 {
		date -= h.random.IntN(5000)
	}
	fmt.Fprintf(&h.script, "commit refs/commits/%d\nmark :%d\ncommitter Alice <alice@example.org> %d +0000\ndata <<END\nchange %d\nEND\n", n, n+1, date, n)
	files := map[string]file{}
	for i, parent := range h.pickParents(n) {
		if i == 0 {
			fmt.Fprintf(&h.script, "from :%d\n", parent+1)
		} else {
			fmt.Fprintf(&h.script, "merge :%d\n", parent+1)
		}
		for _, path := range slices.Sorted(maps.Keys(h.trees[parent])) {
			if i == 0 || h.random.IntN(2) == 0 {
				put(files, path, h.trees[parent][path])
			}
		}
	}
	for range h.random.IntN(4) {
		files = h.change(files)
	}
	h.trees = append(h.trees, files)
	h.script.WriteString("deleteall\n")
	for _, path := range slices.Sorted(maps.Keys(files)) {
		if f := files[path]; f.mode == "160000" {
			fmt.Fprintf(&h.script, "M 160000 %s %s\n", f.content, path)
		} else {
			fmt.Fprintf(&h.script, "M %s inline %s\ndata %d\n%s\n", f.mode, path, len(f.content), f.content)
		}
	}
}

func (h *history) pickParents(n int) (parents []int) {
	if n == 0 || h.random.IntN(25) == 0 {
		return nil
	}
	parents = []int{max(0, n-1-h.random.IntN(3))}
	for len(parents) < 3 && h.random.IntN(3) == 0 {
		if other := h.random.IntN(n); !slices.Contains(parents, other) {
			parents = append(parents, other)
		}
	}
	return parents
}

func (h *history) change(files map[string]file) map[string]file {
	names := []string{"a", "a.c", "a-b", "lib"}
	path := names[h.random.IntN(len(names))]
	for h.random.IntN(2) == 0 && len(path) < 12 {
		path += "/" + names[h.random.IntN(len(names))]
	}
	existing := path
	paths := slices.Sorted(maps.Keys(files))
	if len(paths) > 0 {
		existing = paths[h.random.IntN(len(paths))]
	}
	switch old, roll := files[existing], h.random.IntN(14); {
	case roll == 0 && len(h.trees) > 0:
		return maps.Clone(h.trees[h.random.IntN(len(h.trees))])
	case roll == 1:
		delete(files, existing)
	case roll == 2:
		put(files, path, file{"160000", fmt.Sprintf("%0*x", h.idLength, h.random.Uint64()|1)})
	case roll < 5 && old.mode != "":
		put(files, path, old)
	case roll < 10 && old.mode == "100644":
		at := h.random.IntN(len(old.content))
		files[existing] = file{old.mode, old.content[:at] + h.text(1) + old.content[at:]}
	default:
		put(files, path, file{"100644", h.text(1 + h.random.IntN(60))})
	}
	return files
}

func (h *history) text(lines int) string {
	var text strings.Builder
	for range lines {
		fmt.Fprintf(&text, "line %x\n", h.random.Uint64())
	}
	return text.String()
}

// put removes whatever stands in the way of the path.
func put(files map[string]file, path string, f file) {
	maps.DeleteFunc(files, func(other string, _ file) bool {
		return strings.HasPrefix(other, path+"/") || strings.HasPrefix(path, other+"/")
	})
	files[path] = f
}
