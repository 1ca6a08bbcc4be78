package rules

import (
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// inspectUpdates runs the rules on updates whose objects are stored already, and returns the commands.
func inspectUpdates(t *testing.T, dir, rules string, updates ...gate.Update) (*gate.Push, error) {
	cfg, err := config.Parse("packd.toml", []byte(rules))
	if err != nil {
		t.Fatal(err)
	}
	r, err := repo.Open(dir, repo.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	p := &gate.Push{Messages: io.Discard}
	if p.View, err = r.Snapshot(); err != nil {
		t.Fatal(err)
	}
	defer p.View.Close()
	for _, u := range updates {
		u.Old = p.Current(u.Ref)
		p.Commands = append(p.Commands, gate.NewCommand(u))
	}
	g := &Gate{Config: config.Fixed(cfg), Log: slog.New(slog.DiscardHandler)}
	return p, g.Inspect(t.Context(), p)
}

func randomHistory(random *rand.Rand, objects gittest.Objects) (commits []object.ID) {
	for i := range 60 {
		entries := []object.Entry{{Mode: object.ModeFile, Name: []byte("a"), ID: objects.Add(object.TypeBlob, fmt.Sprint(i))}}
		if random.IntN(7) == 0 {
			entries = append(entries, object.Entry{Mode: object.ModeFile, Name: []byte("k.pem"), ID: objects.Add(object.TypeBlob, fmt.Sprint(random.IntN(2)))})
		}
		var parents []object.ID
		for _, back := range random.Perm(min(i, 6))[:min(i, 1+random.IntN(5)/4)] {
			parents = append(parents, commits[i-1-back])
		}
		commits = append(commits, objects.AddCommit(fmt.Sprint(i), objects.AddTree(entries...), parents...))
	}
	return commits
}

var namedCommit = regexp.MustCompile(`\b[0-9a-f]{40}\b`)

// The commits that a refusal names are those that git log finds between the ref and all guarded refs.
func TestRefusalsNameWhatGitFinds(t *testing.T) {
	t.Parallel()
	verdicts := map[bool]int{}
	for seed := range uint64(12) {
		random, objects, git := rand.New(rand.NewPCG(seed, 0)), gittest.Objects{}, gittest.Init(t, "--bare")
		commits := randomHistory(random, objects)
		git.Store(objects)
		var existing string
		var updates []gate.Update
		for _, name := range []refs.Name{"refs/heads/main", "refs/heads/b", "refs/heads/c", "refs/wip/a"} {
			if random.IntN(4) > 0 {
				existing += fmt.Sprintf("create %s %s\n", name, commits[random.IntN(len(commits))])
			}
			if name != "refs/wip/a" && random.IntN(4) > 0 {
				updates = append(updates, gate.Update{Ref: name, New: commits[random.IntN(len(commits))]})
			}
		}
		git.Pipe([]byte(existing), "update-ref", "--stdin")
		p, err := inspectUpdates(t, git.Dir, "[[rule]]\nrefs = ['refs/heads/*']\ndeny_paths = ['*.pem']", updates...)
		if err != nil {
			t.Fatal(err)
		}
		for _, c := range p.Commands {
			var got, want []string
			for entry := range strings.SplitSeq(git.Git("log", "-c", "--raw", "--no-renames", "--format=>%H", c.New.String(), "--not", "--branches"), ">") {
				if regexp.MustCompile(`[AM]+\tk.pem`).MatchString(entry) && !strings.Contains(entry, "D\tk.pem") {
					want = append(want, entry[:40])
				}
			}
			if c.Refusal() != nil {
				got = namedCommit.FindAllString(c.Refusal().Advice, -1)
			}
			slices.Sort(got)
			slices.Sort(want)
			if !slices.Equal(got, want) {
				t.Errorf("seed %d, %s: got %v, want %v", seed, c.Ref, got, want)
			}
			verdicts[got == nil]++
		}
	}
	if verdicts[true] < 3 || verdicts[false] < 3 {
		t.Errorf("one-sided cases: %v", verdicts)
	}
}

func TestATreeBombIsRefusedByItsLimit(t *testing.T) {
	t.Parallel()
	objects, git := gittest.Objects{}, gittest.Init(t, "--bare")
	tree := objects.AddTree(object.Entry{Mode: object.ModeFile, Name: []byte("f"), ID: objects.Add(object.TypeBlob, "")})
	for range 40 {
		tree = objects.AddTree(object.Entry{Mode: object.ModeTree, Name: []byte("a"), ID: tree}, object.Entry{Mode: object.ModeTree, Name: []byte("b"), ID: tree})
	}
	commit := objects.AddCommit("Unfold", tree)
	git.Store(objects)
	for _, id := range []object.ID{commit, tree} {
		update := gate.Update{Ref: "refs/tags/bomb", New: id}
		if _, err := inspectUpdates(t, git.Dir, "[[rule]]\ndeny_secrets = true", update); err == nil || !strings.Contains(err.Error(), "limits.tree_paths") {
			t.Errorf("got %v", err)
		}
		if p, err := inspectUpdates(t, git.Dir, "[[rule]]\ndeny_secrets = true\nwarn_only = true", update); err != nil || !p.Alive() {
			t.Errorf("a rule that only warns refused: %v", err)
		}
	}
}
