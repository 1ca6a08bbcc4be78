package repo_test

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, dir string, options repo.Options) *repo.Repo {
	t.Helper()
	r, err := repo.Open(dir, options)
	check(t, err)
	t.Cleanup(r.Close)
	return r
}

func snapshot(t testing.TB, r *repo.Repo) *repo.Snapshot {
	t.Helper()
	s, err := r.Snapshot()
	check(t, err)
	t.Cleanup(s.Close)
	return s
}

func ids(t testing.TB, names ...string) []object.ID {
	t.Helper()
	parsed := make([]object.ID, len(names))
	for i, name := range names {
		var err error
		parsed[i], err = object.ParseID(name)
		check(t, err)
	}
	return parsed
}

type set map[string]bool

// listed returns the first word of each line.
func listed(output string) set {
	names := set{}
	for line := range strings.Lines(output) {
		names[strings.Fields(line)[0]] = true
	}
	return names
}

func setOf(objects []object.ID) set {
	names := set{}
	for _, id := range objects {
		names[id.String()] = true
	}
	return names
}

func (s set) without(other set) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s)), func(name string) bool { return other[name] })
}

func reachable(git *gittest.Repo, args ...string) set {
	if len(args) == 0 {
		return set{}
	}
	return listed(git.Git(append([]string{"rev-list", "--objects"}, args...)...))
}

func stored(git *gittest.Repo) set {
	return listed(git.Git("cat-file", "--batch-all-objects", "--batch-check"))
}

func expectSame(t testing.TB, what string, got, want set) {
	t.Helper()
	if !maps.Equal(got, want) {
		t.Fatalf("%s: missing %v, extra %v", what, want.without(got), got.without(want))
	}
}

// packOf has Git pack revisions such as "main" and "^topic".
func packOf(git *gittest.Repo, revisions ...string) []byte {
	return git.Pipe([]byte(strings.Join(revisions, "\n")+"\n"), "pack-objects", "-q", "--revs", "--thin", "--delta-base-offset", "--stdout")
}

// unpack has Git index a pack in a repository that holds only the given objects of source. It returns
// the pack's objects, and those of had that it used as bases.
func unpack(t testing.TB, source *gittest.Repo, had set, pack []byte) set {
	t.Helper()
	client := gittest.Init(t, "--bare", "--template=", "--object-format="+source.Git("rev-parse", "--show-object-format"))
	if len(had) > 0 {
		own := source.Pipe([]byte(strings.Join(had.without(nil), "\n")+"\n"), "pack-objects", "-q", "--stdout")
		client.Pipe(own, "index-pack", "--stdin")
	}
	name := strings.Fields(string(client.Pipe(pack, "index-pack", "--stdin", "--fix-thin")))[1]
	index, err := os.ReadFile(filepath.Join(client.Dir, "objects", "pack", "pack-"+name+".idx"))
	check(t, err)
	names := set{}
	for line := range bytes.Lines(client.Pipe(index, "show-index", "--object-format="+client.Git("rev-parse", "--show-object-format"))) {
		names[strings.Fields(string(line))[1]] = true
	}
	return names
}
