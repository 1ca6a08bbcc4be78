package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// manyFiles is a tree of distinct blobs.
func manyFiles(objects gittest.Objects, count int) object.ID {
	entries := make([]object.Entry, count)
	for i := range entries {
		entries[i] = treeEntry(object.ModeFile, fmt.Sprint(i), objects.Add(object.TypeBlob, fmt.Sprint(i)))
	}
	return objects.AddTree(entries...)
}

// Each shape is a push of about n objects that a careless server spends n*n time or memory on.
// It may land, or meet a limit.
func TestSmallPushesThatMultiply(t *testing.T) {
	t.Parallel()
	n := 2500
	if raceEnabled && !gittest.Long() {
		n = 400
	}
	type shape func(gittest.Objects, *gittest.RawPack) (lines []string)
	branch := func(id object.ID) []string { return []string{gittest.Create("refs/heads/new", id)} }
	tag := func(i int, id object.ID) string { return gittest.Create(fmt.Sprint("refs/tags/", i), id) }
	for name, build := range map[string]shape{
		"a tree that comes and goes": func(o gittest.Objects, _ *gittest.RawPack) []string {
			trees := []object.ID{manyFiles(o, n), o.AddTree()}
			tip := o.AddCommit("First", trees[1])
			for i := range n {
				tip = o.AddCommit("Again", trees[i%2], tip)
			}
			return branch(tip)
		},
		"many refs above one tree": func(o gittest.Objects, _ *gittest.RawPack) (lines []string) {
			tree := manyFiles(o, n)
			for i := range n {
				lines = append(lines, tag(i, o.AddTree(treeEntry(object.ModeTree, fmt.Sprint(i), tree))))
			}
			return lines
		},
		"a ref at each link of a chain of tags": func(o gittest.Objects, _ *gittest.RawPack) (lines []string) {
			id, kind := o.AddCommit("Base", o.AddTree()), object.TypeCommit
			for i := range n {
				id, kind = addTag(o, id, kind), object.TypeTag
				lines = append(lines, tag(i, id))
			}
			return lines
		},
		"merges of shallow commits": func(o gittest.Objects, _ *gittest.RawPack) (lines []string) {
			tree := o.AddTree()
			tip := o.AddCommit("First", tree)
			for i := range n {
				root := o.AddCommit(fmt.Sprint(i), tree, blobID("absent"))
				tip, lines = o.AddCommit("Merge", tree, tip, root), append(lines, "shallow "+root.String())
			}
			return append(lines, branch(tip)...)
		},
		"one parent many times": func(o gittest.Objects, _ *gittest.RawPack) []string {
			files := manyFiles(o, n)
			parent := o.AddCommit("Parent", files)
			changed := o.Add(object.TypeTree, string(o[files].Data)+"100644 z\x00"+string(blobID("0").Raw()))
			line := "parent " + parent.String() + "\n"
			text := string(o[o.AddCommit("Octopus", changed, parent)].Data)
			return branch(o.Add(object.TypeCommit, strings.Replace(text, line, strings.Repeat(line, 100*n), 1)))
		},
		"merges that repeat a long list of parents": func(o gittest.Objects, _ *gittest.RawPack) []string {
			tree := o.AddTree()
			tip := o.AddCommit("First", tree)
			line := "parent " + tip.String() + "\n"
			for range n / 100 {
				text := string(o[o.AddCommit("Octopus", tree, tip)].Data)
				tip = o.Add(object.TypeCommit, strings.Replace(text, "author", strings.Repeat(line, 10*n)+"author", 1))
			}
			return branch(tip)
		},
		"large bases that all stay needed": func(o gittest.Objects, p *gittest.RawPack) []string {
			const size = 2 << 20
			base := p.Object(object.TypeBlob, bytes.Repeat([]byte("x"), size))
			for i := range n / 20 { // together they exceed memoryBound
				child := func(mark string) int {
					return p.OffsetDelta(base, gittest.Delta(size, size, gittest.Insert(fmt.Sprintf("%s%07d", mark, i)), gittest.Copy(8, size-8)))
				}
				first, second := child("<"), child(">")
				base = []int{first, second}[i%2]
			}
			return branch(o.AddCommit("Beside them", o.AddTree()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newPushTarget(t, "")
			s.seed(t)
			objects, pack := gittest.Objects{}, &gittest.RawPack{}
			lines := build(objects, pack)
			lines[slices.IndexFunc(lines, func(line string) bool { return !strings.HasPrefix(line, "shallow") })] += "\x00report-status"
			answer := s.post(t, "alice/app", gittest.Packets(lines...), pack.Objects(objects).Bytes())
			if !strings.Contains(answer, "ok refs/") && !strings.Contains(answer, "limits.") && !strings.Contains(answer, "shallow update not allowed") {
				t.Errorf("got %.500q", answer)
			}
			if info, err := os.Stat(filepath.Join(s.repoDir(seededRepo), "packd-reach")); err != nil || info.Size() > 2<<20 {
				t.Errorf("the index is missing or bloated: %v, %v", info, err)
			}
			gittest.At(t, t.TempDir()).Git("ls-remote", s.base+"/alice/app")
		})
	}
}
