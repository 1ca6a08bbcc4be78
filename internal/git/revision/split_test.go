package revision

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// The names of refs and of paths are made of the same few parts, so that they collide in every way.
func TestShortenedNamesLeadToTheirRefs(t *testing.T) {
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 0))
		git := gittest.Init(t)
		git.Commit("a/b/main", "text")
		id := git.Git("rev-parse", "HEAD")
		parts := []string{"a", "a", "b", "b", "main", "HEAD", "refs", "heads", "tags", id, id[:8]}
		randomName := func() (name string) {
			for range 1 + random.IntN(3) {
				name = path.Join(name, parts[random.IntN(len(parts))])
			}
			return name
		}
		names := []string{"refs/heads/main"}
		var updates strings.Builder
		for i := range 60 {
			name := []string{branches, tags, "refs/remotes/"}[i%3] + randomName()
			if i == 0 {
				name = branches + strings.Repeat("b/", 100) + "a"
			}
			collides := func(other string) bool {
				return strings.HasPrefix(other+"/", name+"/") || strings.HasPrefix(name, other+"/")
			}
			if !slices.ContainsFunc(names, collides) {
				names = append(names, name)
				fmt.Fprintf(&updates, "create %s %s\n", name, id)
			}
		}
		git.Pipe([]byte(updates.String()), "update-ref", "--stdin")
		resolver := open(t, path.Join(git.Dir, ".git"))
		if short := resolver.Shorten("refs/heads/main"); short != "main" {
			t.Errorf("seed %d: the default branch is called %s", seed, short)
		}
		for _, name := range names {
			short := resolver.Shorten(refs.Name(name))
			if ref, err := resolver.Ref(short); err != nil || string(ref.Name) != name {
				t.Fatalf("seed %d: %s is called %s, which is %s: %v", seed, name, short, ref.Name, err)
			}
			for range 200 {
				want := randomName()
				rev, got, err := resolver.Split(t.Context(), short+"/"+want)
				if err != nil || rev != short || got != want {
					t.Fatalf("seed %d: %s in %s is read as %s in %s: %v", seed, want, short, got, rev, err)
				}
			}
		}
	}
}

func open(t *testing.T, dir string) Resolver {
	r, err := repo.Open(dir, repo.Options{Limits: limits.Default()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	view, err := r.Snapshot()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { view.Close() })
	return Resolver{View: view}
}
