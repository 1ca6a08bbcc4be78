package repo_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// scenario is a random history, stored and indexed in one of the ways that repositories are found.
type scenario struct {
	*testing.T
	git     *gittest.Repo
	commits []string
	view    *repo.Snapshot
	random  *rand.Rand
}

func forScenarios(t *testing.T, test func(*scenario)) {
	seeds := 6
	if gittest.Long() {
		seeds = 300
	}
	for seed := range seeds {
		format := []string{"sha1", "sha256"}[seed/3%2]
		indexing := []string{"indexed", "unindexed", "half-indexed"}[seed%3]
		t.Run(fmt.Sprintf("%d-%s-%s", seed, format, indexing), func(t *testing.T) {
			t.Parallel()
			s := &scenario{T: t, git: gittest.Init(t, "--bare", "--object-format="+format), random: rand.New(rand.NewPCG(uint64(seed), 2))}
			s.commits = s.git.History(uint64(seed), 60)
			s.git.Git("repack", "-adfkq", "--window=20")
			s.git.Pipe(packOf(s.git, "main", "^"+s.commits[30]), "index-pack", "--stdin", "--fix-thin")
			if indexing == "half-indexed" {
				_, err := snapshot(t, open(t, s.git.Dir, repo.Options{})).Commits(t.Context(), ids(t, s.commits[20:35]...), nil)
				check(t, err)
			}
			s.view = snapshot(t, open(t, s.git.Dir, repo.Options{GitDefaults: indexing != "indexed"}))
			test(s)
			if got := s.view.Index().Commits() > 0; got != (indexing != "unindexed") {
				t.Fatalf("an index was used: %v", got)
			}
		})
	}
}

func (s *scenario) pick(most int) []string {
	picked := make([]string, s.random.IntN(most+1))
	for i := range picked {
		picked[i] = s.commits[s.random.IntN(len(s.commits))]
	}
	return picked
}

// send checks that the pack holds all that is needed, only what is wanted, none of the haves, and deltas that resolve.
func (s *scenario) send(request repo.PackRequest, wanted, had set) {
	s.Helper()
	selected, err := s.view.Select(s.Context(), request.Query)
	check(s, err)
	sent := set{}
	for o := range selected.All() {
		sent[o.ID.String()] = true
	}
	if extra := sent.without(wanted); len(extra) > 0 {
		s.Fatalf("%+v sends what is not wanted: %v", request, extra)
	}
	for _, id := range request.Haves {
		if sent[id.String()] && !slices.Contains(request.Wants, id) {
			s.Fatalf("%+v sends %s, which the client said it has", request, id)
		}
	}
	for _, name := range wanted.without(sent) {
		if !had[name] {
			s.Fatalf("%+v leaves out %s", request, name)
		}
	}
	var pack bytes.Buffer
	check(s, s.view.WritePack(s.Context(), &pack, request))
	if !request.Thin {
		had = nil
	}
	got := unpack(s, s.git, had, pack.Bytes())
	maps.DeleteFunc(got, func(name string, _ bool) bool { return had[name] && !sent[name] })
	expectSame(s, "the pack", got, sent)
}

func TestFetchSendsWhatIsNeededAndOnlyWhatIsWanted(t *testing.T) {
	t.Parallel()
	forScenarios(t, func(s *scenario) {
		tags := strings.Fields(s.git.Git("rev-parse", "--tags"))
		for round := range 8 {
			wants, haves := append(s.pick(2), s.commits[59-round], tags[round%4]), s.pick(3)
			s.send(repo.PackRequest{
				Query: reach.Query{Wants: ids(s, wants...), Haves: ids(s, haves...)}, OfsDelta: round%3 > 0, Thin: round%2 == 0,
			}, reachable(s.git, wants...), reachable(s.git, haves...))
		}
	})
}

// shallowly lists what tips reach in a repository that is shallow at the given commits.
func (s *scenario) shallowly(shallow []string, tips ...string) set {
	file := filepath.Join(s.TempDir(), "shallow")
	check(s, os.WriteFile(file, []byte(strings.Join(shallow, "\n")+"\n"), 0o600))
	return listed(s.git.Git(append([]string{"--shallow-file", file, "rev-list", "--objects"}, tips...)...))
}

func TestShallowFetch(t *testing.T) {
	t.Parallel()
	forScenarios(t, func(s *scenario) {
		for round := range 5 {
			clientShallow, boundary := append(s.pick(6), s.commits[20]), append(s.pick(8), s.commits[50])
			wants, haves := append(s.pick(1), s.commits[59]), append(s.pick(1), s.commits[22])
			query := reach.Query{
				Wants: ids(s, wants...), Haves: ids(s, haves...),
				ClientShallow: ids(s, clientShallow...), Boundary: ids(s, boundary...),
			}
			s.send(repo.PackRequest{Query: query, OfsDelta: true, Thin: round%2 == 0},
				s.shallowly(slices.Concat(clientShallow, boundary), wants...), s.shallowly(clientShallow, haves...))
		}
	})
}

func TestFiltersAgreeWithGit(t *testing.T) {
	t.Parallel()
	forScenarios(t, func(s *scenario) {
		for spec, filter := range map[string]reach.Filter{
			"blob:none":      {BlobLimit: new(int64(0))},
			"blob:limit=600": {BlobLimit: new(int64(600))},
			"tree:0":         {TreeDepth: new(0)},
			"tree:2":         {TreeDepth: new(2)},
			"tree:3":         {TreeDepth: new(3)},
			"object:type=blob": {OmitTypes: [5]bool{
				object.TypeCommit: true, object.TypeTree: true, object.TypeTag: true,
			}},
		} {
			got, err := s.view.Select(s.Context(), reach.Query{Wants: ids(s, s.commits[59]), Filter: filter})
			check(s, err)
			want := reachable(s.git, "--filter="+spec, s.commits[59])
			for name := range want {
				if !got.Contains(ids(s, name)[0]) {
					s.Errorf("%s leaves out %s", spec, name)
				}
			}
			if got.Count() != len(want) {
				s.Errorf("%s sends %d objects, want %d", spec, got.Count(), len(want))
			}
		}
	})
}

func TestReachabilityAgreesWithGit(t *testing.T) {
	t.Parallel()
	forScenarios(t, func(s *scenario) {
		all := stored(s.git)
		hidden, err := s.view.Unreachable(s.Context(), refs.Scope{}.Hide("refs/heads/topic1").Hide("refs/tags/tree"), ids(s, all.without(nil)...))
		check(s, err)
		visible := reachable(s.git, "--exclude=refs/heads/topic1", "--exclude=refs/tags/tree", "--all")
		expectSame(s, "unreachable", setOf(hidden), setOf(ids(s, all.without(visible)...)))

		for range 6 {
			tips, exclude := append(s.pick(2), s.commits[40]), s.pick(2)
			got, err := s.view.Commits(s.Context(), ids(s, tips...), ids(s, exclude...))
			check(s, err)
			ancestors, excluded := listed(s.git.Git(append([]string{"rev-list"}, tips...)...)), reachable(s.git, exclude...)
			expectSame(s, "commits", setOf(got), setOf(ids(s, ancestors.without(excluded)...)))
			for at, id := range got {
				node, err := s.view.Node(id)
				check(s, err)
				if slices.ContainsFunc(got[:at], func(earlier object.ID) bool { return slices.Contains(node.Parents, earlier) }) {
					s.Fatalf("%s comes after its parent", id)
				}
			}
		}
		ancestors := listed(s.git.Git("rev-list", s.commits[45]))
		for _, name := range s.commits {
			got, err := s.view.IsAncestor(s.Context(), ids(s, name)[0], ids(s, s.commits[45])[0])
			check(s, err)
			if got != ancestors[name] {
				s.Errorf("IsAncestor(%s) = %v", name, got)
			}
		}
	})
}

func TestEveryObjectReadsAsGitReadsIt(t *testing.T) {
	t.Parallel()
	lender := gittest.Init(t, "--bare")
	lender.History(1, 40)
	for _, indexVersion := range []string{"1", "2", "2,0x100"} { // the last forces 64-bit offsets
		holder, borrower := gittest.Init(t, "--bare"), gittest.Init(t, "--bare")
		holder.Pipe(packOf(lender, "main"), "index-pack", "--stdin", "--index-version="+indexVersion)
		borrower.Pipe(packOf(lender, "topic0", "topic1"), "unpack-objects", "-q")
		alternates := "# a comment\n" + filepath.Join(holder.Dir, "objects") + "\n../objects\n"
		check(t, os.WriteFile(filepath.Join(borrower.Dir, "objects/info/alternates"), []byte(alternates), 0o600))

		view := snapshot(t, open(t, borrower.Dir, repo.Options{}))
		var got bytes.Buffer
		for _, id := range ids(t, stored(borrower).without(nil)...) {
			kind, size, err := view.Stat(id)
			check(t, err)
			_, data, err := view.Read(id)
			check(t, err)
			fmt.Fprintf(&got, "%s %s %d\n%s\n", id, kind, size, data)
		}
		if want := borrower.Pipe(nil, "cat-file", "--batch-all-objects", "--batch"); !bytes.Equal(got.Bytes(), want) {
			t.Errorf("index version %s: the objects differ from Git's", indexVersion)
		}
	}
}

func TestSnapshotFollowsObjectsThatGitRepacks(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	commit := git.Commit("file", "content")
	view := snapshot(t, open(t, filepath.Join(git.Dir, ".git"), repo.Options{}))
	git.Git("gc", "-q")
	if kind, _, err := view.Read(ids(t, commit)[0]); kind != object.TypeCommit || err != nil {
		t.Fatal(kind, err)
	}
}

func TestRefSnapshotFindsAndCountsNewPacks(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	r := open(t, filepath.Join(git.Dir, ".git"), repo.Options{})
	snapshot(t, r)
	commit := git.Commit("file", "content")
	git.Git("gc", "-q")
	view, err := r.RefSnapshot()
	check(t, err)
	defer view.Close()
	if !view.Has(ids(t, commit)[0]) || view.Size() == 0 {
		t.Fatal("the new pack is not seen")
	}
}

func TestUnknownExtensionIsRefusedByName(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	git.Git("config", "core.repositoryFormatVersion", "1")
	git.Git("config", "extensions.teleport", "on")
	if _, err := repo.Open(git.Dir, repo.Options{}); err == nil || !strings.Contains(err.Error(), `"teleport"`) {
		t.Fatal(err)
	}
}
