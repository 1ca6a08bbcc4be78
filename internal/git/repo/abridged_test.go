package repo_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// directory holds 300 files of one generation, and maybe one more.
func directory(o gittest.Objects, generation int, extra string) object.ID {
	var entries []object.Entry
	for i := range 300 {
		blob := o.Add(object.TypeBlob, fmt.Sprint(generation, " ", i))
		entries = append(entries, object.Entry{Mode: object.ModeFile, Name: fmt.Appendf(nil, "f%03d", i), ID: blob})
	}
	if extra != "" {
		entries = append(entries, object.Entry{Mode: object.ModeFile, Name: []byte("z"), ID: o.Add(object.TypeBlob, extra)})
	}
	return o.AddTree(entries...)
}

func rootOf(o gittest.Objects, directories ...object.ID) object.ID {
	var entries []object.Entry
	for i, id := range directories {
		entries = append(entries, object.Entry{Mode: object.ModeTree, Name: fmt.Append(nil, "d", i), ID: id})
	}
	return o.AddTree(entries...)
}

// flippingHistory makes branches and merges that switch among a few large directories.
func flippingHistory(client *gittest.Repo, random *rand.Rand, count int) (commits []string) {
	o := gittest.Objects{}
	var made []object.ID
	for i := range count {
		pick := func() object.ID { return directory(o, random.IntN(6), []string{"", fmt.Sprint(i)}[random.IntN(2)]) }
		var parents []object.ID
		for range min(i, 1+random.IntN(6)/4) {
			parents = append(parents, made[random.IntN(i)])
		}
		made = append(made, o.AddCommit(fmt.Sprint(i), rootOf(o, pick(), pick()), slices.Compact(parents)...))
		commits = append(commits, made[i].String())
	}
	client.Store(o)
	return commits
}

func TestFetchIsExactWhereCommitsBringObjectsBack(t *testing.T) {
	t.Parallel()
	seeds := uint64(1)
	if gittest.Long() {
		seeds = 20
	}
	for seed := range seeds {
		random := rand.New(rand.NewPCG(seed, 5))
		client, s := gittest.Init(t, "--bare"), newServer(t, object.SHA1)
		commits := flippingHistory(client, random, 24)
		var landed, exclude []string
		for i, at := range random.Perm(len(commits))[:10] {
			tip, refused := commits[at], []string{commits[random.IntN(len(commits))]}[:i%2]
			pack := packOf(client, slices.Concat(exclude, refused, []string{tip})...)
			// The refused tip's commits come first, so the accepted ones repeat their objects.
			q, err := s.receive(pack)
			check(t, err)
			_, err = q.Connect(t.Context(), ids(t, append(refused, tip)...), nil)
			check(t, err)
			check(t, q.Migrate(t.Context(), ids(t, tip)))
			update := refs.Update{Name: refs.Name(fmt.Sprint("refs/tags/t", i)), Old: object.SHA1.Zero(), New: ids(t, tip)[0]}
			check(t, s.repo.Commit(t.Context(), repo.Change{Quarantine: q, Transaction: refs.Transaction{Updates: []refs.Update{update}}})[0])
			q.Close()
			landed, exclude = append(landed, tip), append(exclude, "^"+tip)
			expectSame(t, "stored", stored(s.git), reachable(client, landed...))
		}
		all := strings.Fields(s.git.Git("rev-list", "--all"))
		for _, r := range []*repo.Repo{s.repo, open(t, s.git.Dir, repo.Options{})} {
			check(t, r.UpdateIndex(t.Context(), nil))
			for round := range 12 {
				want, haves := all[random.IntN(len(all))], []string{all[random.IntN(len(all))]}[:min(round, 1)]
				got, err := snapshot(t, r).NewObjects(t.Context(), ids(t, want), ids(t, haves...))
				check(t, err)
				needed := reachable(client, want).without(reachable(client, haves...))
				expectSame(t, fmt.Sprint(want, " over ", haves), setOf(got), listed(strings.Join(needed, "\n")))
			}
		}
	}
}

func TestBringingObjectsBackAddsLittleToTheIndex(t *testing.T) {
	t.Parallel()
	const flips = 60
	o := gittest.Objects{}
	commits := []object.ID{o.AddCommit("both", rootOf(o, directory(o, 0, ""), directory(o, 1, "")))}
	for i := range flips {
		commits = append(commits, o.AddCommit("flip", rootOf(o, directory(o, i%2, fmt.Sprint(i))), commits[i]))
	}
	client := gittest.Init(t, "--bare")
	client.Store(o)
	for name, step := range map[string]int{"one push": flips, "a push each": 1, "rebuilt": flips} {
		s := newServer(t, object.SHA1)
		size := func() int64 {
			info, err := os.Stat(repo.IndexPath(s.git.Dir))
			check(t, err)
			return info.Size()
		}
		check(t, s.land(packOf(client, commits[0].String()), "refs/heads/main", commits[0].String()))
		before := size()
		for at := step; at <= flips; at += step {
			tip := commits[at].String()
			check(t, s.land(packOf(client, tip, "^"+commits[at-step].String()), refs.Name(fmt.Sprint("refs/tags/t", at)), tip))
		}
		if name == "rebuilt" {
			check(t, s.repo.DropIndex())
			check(t, s.repo.UpdateIndex(t.Context(), nil))
		}
		// A list of the directory's files would take 1,200 bytes.
		if each := (size() - before) / flips; each > 400 {
			t.Errorf("%s: the index took %d bytes for each commit", name, each)
		}
		if got := snapshot(t, s.repo).Index().Commits(); got != len(commits) {
			t.Errorf("%s: %d commits are indexed", name, got)
		}
	}
}

func TestACommitThatRepeatsABrokenOneIsRefusedToo(t *testing.T) {
	t.Parallel()
	for _, extra := range []string{"", "another tree"} {
		o := gittest.Objects{}
		first := o.AddCommit("first", rootOf(o, directory(o, 0, ""))).String()
		second := o.AddCommit("second", rootOf(o, directory(o, 0, extra))).String()
		client, s := gittest.Init(t, "--bare"), newServer(t, object.SHA1)
		client.Store(o)
		sent := reachable(client, first, second).without(set{o.Add(object.TypeBlob, "0 7").String(): true})
		q, err := s.receive(client.Pipe([]byte(strings.Join(sent, "\n")+"\n"), "pack-objects", "-q", "--stdout"))
		check(t, err)
		connections, err := q.Connect(t.Context(), ids(t, first, second), nil)
		check(t, err)
		for i, connection := range connections {
			if !errors.Is(connection.Err, object.ErrMissing) {
				t.Errorf("commit %d, with %q: %v", i, extra, connection.Err)
			}
		}
	}
}

// The objects that an abridged commit brings back may be those of a record that is not its ancestor's.
func TestALostRecordCostsAnAbridgedCommitNothing(t *testing.T) {
	t.Parallel()
	o := gittest.Objects{}
	first := o.AddCommit("first", rootOf(o, directory(o, 0, ""))).String()
	second := o.AddCommit("second", rootOf(o, directory(o, 0, "more"))).String()
	unrelated := o.AddCommit("unrelated", o.AddTree()).String()
	client, s := gittest.Init(t, "--bare"), newServer(t, object.SHA1)
	client.Store(o)
	path := repo.IndexPath(s.git.Dir)
	add := func(ref refs.Name, tip string) []byte {
		check(t, s.land(packOf(client, tip), ref, tip))
		content, err := os.ReadFile(path)
		check(t, err)
		return content
	}
	base := add("refs/heads/base", unrelated)
	before, after := add("refs/heads/a", first), add("refs/heads/b", second)
	check(t, os.WriteFile(path, append(base, after[len(before):]...), 0o600))

	view := snapshot(t, open(t, s.git.Dir, repo.Options{}))
	if got := view.Index().Commits(); got != 2 {
		t.Fatalf("%d commits are indexed", got)
	}
	got, err := view.NewObjects(t.Context(), ids(t, second), nil)
	check(t, err)
	expectSame(t, "a clone", setOf(got), reachable(client, second))
}
