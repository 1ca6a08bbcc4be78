package treediff

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// randomTree draws from few names and contents, so that trees overlap and a name is now a file,
// now a directory.
func randomTree(random *rand.Rand, objects gittest.Objects, depth int) object.ID {
	var entries []object.Entry
	for _, name := range []string{"a", "a.c", "a0", "b", "\xff\n"} {
		entry := object.Entry{Name: []byte(name), ID: objects.Add(object.TypeBlob, fmt.Sprint(random.IntN(2)))}
		switch pick := random.IntN(10); {
		case pick < 2:
			continue
		case pick < 5 && depth > 0:
			entry.Mode, entry.ID = object.ModeTree, randomTree(random, objects, depth-1)
		default:
			entry.Mode = []object.Mode{0o100644, 0o100644, 0o100664, 0o100755, 0o120000}[random.IntN(5)]
		}
		entries = append(entries, entry)
	}
	return objects.AddTree(entries...)
}

func TestCommitsChangeWhatGitSays(t *testing.T) {
	t.Parallel()
	random, objects := rand.New(rand.NewPCG(1, 2)), gittest.Objects{}
	var commits []object.ID
	var input, got strings.Builder
	for i := range 150 {
		var parents []object.ID
		for _, at := range random.Perm(i)[:min(i, random.IntN(4))] {
			parents = append(parents, commits[at])
		}
		id := objects.AddCommit(fmt.Sprint(i), randomTree(random, objects, 2), parents...)
		commits = append(commits, id)
		commit, _ := object.ReadCommit(objects, id)
		fmt.Fprintln(&input, id)
		fmt.Fprintf(&got, "%s\x00", id)
		for change, err := range New(objects, limits.Default()).Commit(t.Context(), commit) {
			if err != nil {
				t.Fatal(err)
			}
			if entry, _ := object.Lookup(objects, commit.Tree, change.Path); change.New.Exists() && entry.ID != change.New.ID {
				t.Fatalf("%s: wrong id at %q", id, change.Path)
			}
			got.WriteString(change.Path + "\x00")
		}
	}
	git := gittest.Init(t, "--bare")
	git.Store(objects)
	want := git.Pipe([]byte(input.String()), "diff-tree", "--stdin", "--root", "--always", "-c", "-r", "-z", "--name-only")
	if got.String() != string(want) {
		t.Errorf("got  %q\nwant %q", got.String(), want)
	}
}

type countingReader struct {
	gittest.Objects
	reads int
}

func (r *countingReader) Read(id object.ID) (object.Type, []byte, error) {
	r.reads++
	return r.Objects.Read(id)
}

func nest(objects gittest.Objects, leaf object.ID, width, depth int) object.ID {
	for range depth {
		var entries []object.Entry
		for i := range width {
			entries = append(entries, object.Entry{Mode: object.ModeTree, Name: fmt.Append(nil, i), ID: leaf})
		}
		leaf = objects.AddTree(entries...)
	}
	return leaf
}

func TestBombsAreRefusedEarly(t *testing.T) {
	t.Parallel()
	objects := gittest.Objects{}
	leaf := func(content string) object.ID {
		return objects.AddTree(object.Entry{Mode: object.ModeFile, Name: []byte("f"), ID: objects.Add(object.TypeBlob, content)})
	}
	for name, test := range map[string]struct {
		from, to object.ID
		key      limits.Key
	}{
		"added":    {to: nest(objects, leaf("a"), 10, 30), key: "tree_paths"},
		"removed":  {from: nest(objects, leaf("a"), 10, 30), key: "tree_paths"},
		"changed":  {nest(objects, leaf("a"), 10, 30), nest(objects, leaf("b"), 10, 30), "tree_paths"},
		"no files": {to: nest(objects, objects.AddTree(), 10, 30), key: "tree_paths"},
		"deep":     {to: nest(objects, leaf("a"), 1, 3000), key: "tree_depth"},
	} {
		reader := &countingReader{Objects: objects}
		var last error
		for _, last = range New(reader, limits.Default()).Trees(t.Context(), test.from, test.to) {
		}
		if exceeded, ok := errors.AsType[*limits.Error](last); !ok || exceeded.Key != test.key || reader.reads > 3*measureAfter {
			t.Errorf("%s: %v after %d reads", name, last, reader.reads)
		}
	}
}

func TestTheBudgetSpansCalls(t *testing.T) {
	t.Parallel()
	objects, bounds := gittest.Objects{}, limits.Default()
	file := object.Entry{Mode: object.ModeFile, Name: []byte("f"), ID: objects.Add(object.TypeBlob, "")}
	tree := nest(objects, objects.AddTree(file), 10, 4) // 10,000 files in 11,110 directories
	bounds.TreePaths = 30_000
	differ := New(objects, bounds)
	var failed []bool
	for range 2 {
		var last error
		for _, last = range differ.Trees(t.Context(), object.ID{}, tree) {
		}
		failed = append(failed, last != nil)
	}
	if !slices.Equal(failed, []bool{false, true}) {
		t.Errorf("failed: %v", failed)
	}
}

// FuzzTrees checks that no entry of the new tree is missed, however disordered the trees are.
func FuzzTrees(f *testing.F) {
	id := strings.Repeat("i", 20)
	f.Add("100644 b\x00"+id+"100644 a\x00"+id, "100644 a\x00"+id+"100755 b\x00"+id+"100644 a\x00"+id)
	f.Fuzz(func(t *testing.T, before, after string) {
		objects, known := gittest.Objects{}, map[Change]bool{}
		from, to := objects.Add(object.TypeTree, before), objects.Add(object.TypeTree, after)
		for change, err := range New(objects, limits.Default()).Trees(t.Context(), from, to) {
			if err != nil {
				return
			}
			known[Change{Path: change.Path, New: change.New}] = true
		}
		for side, data := range []string{before, after} {
			for entry, err := range (object.Tree{Data: []byte(data)}).Entries() {
				if err != nil {
					return
				}
				key := Change{Path: string(entry.Name), New: File{entry.Mode.Canonical(), entry.ID}}
				if side == 1 && !known[key] && !entry.Mode.IsTree() {
					t.Fatalf("missed %q", entry.Name)
				}
				known[key] = true
			}
		}
	})
}
