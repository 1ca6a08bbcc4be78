package repo_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// longHistory has one pack, large enough that the index keeps its order. It returns the commits, oldest first.
func longHistory(t *testing.T) (*gittest.Repo, []string) {
	var stream strings.Builder
	for i := range 1500 {
		content := strings.Repeat(fmt.Sprintln("line of file", i%7), 20) + fmt.Sprint(i)
		fmt.Fprintf(&stream, "commit refs/heads/main\ncommitter A <a@example.org> %d +0000\ndata 0\nM 100644 inline f%d\ndata %d\n%s\n", i, i%7, len(content), content)
	}
	git := gittest.Init(t, "--bare")
	git.Pipe([]byte(stream.String()), "fast-import", "--quiet")
	git.Git("repack", "-adfq")
	return git, strings.Fields(git.Git("rev-list", "--reverse", "main"))
}

func fetchOf(t *testing.T, view *repo.Snapshot, want string, haves ...string) []byte {
	t.Helper()
	var pack bytes.Buffer
	query := reach.Query{Wants: ids(t, want), Haves: ids(t, haves...)}
	check(t, view.WritePack(t.Context(), &pack, repo.PackRequest{Query: query, OfsDelta: true}))
	return pack.Bytes()
}

func TestNoDamagedBlockOfTheIndexChangesAnAnswer(t *testing.T) {
	t.Parallel()
	git, commits := longHistory(t)
	check(t, open(t, git.Dir, repo.Options{}).UpdateIndex(t.Context(), nil))
	path := repo.IndexPath(git.Dir)
	sound, err := os.ReadFile(path)
	check(t, err)
	want, have := commits[1400], commits[1390]
	needed := reachable(git, want, "^"+have)
	checked := map[string]bool{}
	noticed := 0
	for at := 4000; at < len(sound); at += 4096 {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 1
		check(t, os.WriteFile(path, flipped, 0o600))
		view := snapshot(t, open(t, git.Dir, repo.Options{GitDefaults: true}))
		if pack := fetchOf(t, view, want, have); !checked[string(pack)] {
			checked[string(pack)] = true
			expectSame(t, fmt.Sprint("a fetch with damage at ", at), unpack(t, git, nil, pack), needed)
		}
		for _, i := range []int{3, 700, 1401} {
			if got, err := view.IsAncestor(t.Context(), ids(t, commits[i])[0], ids(t, want)[0]); err != nil || got != (i < 1400) {
				t.Fatalf("with damage at %d, commit %d is an ancestor: %t, %v", at, i, got, err)
			}
		}
		if view.Index().Commits() == 0 {
			noticed++
		}
	}
	if blocks := len(sound) / 4096; noticed == 0 || noticed == blocks {
		t.Errorf("%d of %d blocks were read; a small fetch needs some, and not all", noticed, blocks)
	}
}

// awaitIndex waits until a file holds so many commits, with a short tail.
func awaitIndex(t *testing.T, dir string, commits int) *reach.Index {
	t.Helper()
	for range 3000 {
		index, state, err := reach.Open(repo.IndexPath(dir), object.SHA1)
		if err == nil && !state.Old && state.Records <= 64 && index.Commits() == commits {
			check(t, index.Verify())
			return index
		}
		time.Sleep(20 * time.Millisecond)
	}
	t.Fatal("the index was not written again")
	return nil
}

func TestAnIndexOfVersion1IsUsedAndThenConverted(t *testing.T) {
	t.Parallel()
	git, commits := longHistory(t)
	built := open(t, git.Dir, repo.Options{})
	check(t, built.UpdateIndex(t.Context(), nil))
	released := snapshot(t, built).Index().Since(0).AppendRecord([]byte("packd reach\n\x01\x00\x00\x00\x14\x00\x00\x00"))
	check(t, os.Remove(repo.IndexPath(git.Dir)))
	check(t, os.WriteFile(repo.IndexPath(git.Dir), released, 0o600))
	if !repo.NeedsIndex(git.Dir) {
		t.Error("a sweep would leave it")
	}

	pool := repo.NewPool(repo.Options{})
	defer pool.Close()
	r, err := pool.Open(git.Dir)
	check(t, err)
	defer r.Close()
	view := snapshot(t, r)
	if got := view.Index().Commits(); got != len(commits) {
		t.Fatalf("%d commits were read", got)
	}
	before := fetchOf(t, view, commits[1499], commits[1490])
	index := awaitIndex(t, git.Dir, len(commits))
	if index.LacksOrders(view.Objects().Packs()) || index.MemorySize() != 0 || repo.NeedsIndex(git.Dir) {
		t.Error("the converted index lacks the order of the pack, or has a tail")
	}
	cold := snapshot(t, open(t, git.Dir, repo.Options{}))
	if !bytes.Equal(fetchOf(t, cold, commits[1499], commits[1490]), before) {
		t.Error("the converted index gives another pack")
	}
	if size := cold.Objects().Packs()[0].LayoutMemory(); size != 0 {
		t.Errorf("a small fetch laid the whole pack out, in %s", size)
	}
}

func TestPushesAndFetchesGoOnWhileTheIndexIsRewritten(t *testing.T) {
	t.Parallel()
	const clients, pushes = 4, 40
	var lines [clients][]string
	var packs [clients][][]byte
	for client := range lines {
		var parents []object.ID
		for i := range pushes {
			own := gittest.Objects{}
			blob := own.Add(object.TypeBlob, fmt.Sprint(client, " ", i))
			commit := own.AddCommit("change", own.AddTree(object.Entry{Mode: object.ModeFile, Name: []byte("a"), ID: blob}), parents...)
			parents = []object.ID{commit}
			lines[client] = append(lines[client], commit.String())
			packs[client] = append(packs[client], new(gittest.RawPack).Objects(own).Bytes())
		}
	}
	s := newServer(t, object.SHA1)
	pool := repo.NewPool(repo.Options{})
	defer pool.Close()
	var err error
	s.repo, err = pool.Open(s.git.Dir)
	check(t, err)
	defer s.repo.Close()
	var pushing sync.WaitGroup
	for client, line := range lines {
		pushing.Go(func() {
			for i, tip := range line {
				if err := s.land(packs[client][i], refs.Name(fmt.Sprint("refs/tags/", client, "-", i)), tip); err != nil {
					t.Error(err)
				}
				if got, err := snapshot(t, s.repo).NewObjects(t.Context(), ids(t, tip), nil); err != nil || len(got) != 3*(i+1) {
					t.Errorf("commit %d reaches %d objects: %v", i, len(got), err)
				}
				if i%10 == client {
					if err := s.repo.UpdateIndex(t.Context(), nil); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	pushing.Wait()
	index := awaitIndex(t, s.git.Dir, clients*pushes)
	for _, commit := range ids(t, slices.Concat(lines[:]...)...) {
		if _, ok := index.Find(commit); !ok {
			t.Errorf("the file lacks %s", commit)
		}
	}
}

// The order would outlive the damage, and fail fetches after the pack's index has been made again.
func TestNoOrderIsStoredFromADamagedPackIndex(t *testing.T) {
	t.Parallel()
	git, _ := longHistory(t)
	paths, _ := filepath.Glob(filepath.Join(git.Dir, "objects/pack/*.idx"))
	content, err := os.ReadFile(paths[0])
	check(t, err)
	content[len(content)-1] ^= 1
	check(t, os.Remove(paths[0]))
	check(t, os.WriteFile(paths[0], content, 0o600))
	err = open(t, git.Dir, repo.Options{}).UpdateIndex(t.Context(), nil)
	if err == nil || !strings.Contains(err.Error(), "its index does not match its checksum") {
		t.Error(err)
	}
}

func TestAnIndexThatAnotherProcessDroppedIsNotWrittenBack(t *testing.T) {
	t.Parallel()
	o := gittest.Objects{}
	secret, other := o.AddCommit("secret", o.AddTree()), o.AddCommit("other", o.AddTree())
	client, s := gittest.Init(t, "--bare"), newServer(t, object.SHA1)
	client.Store(o)
	check(t, s.land(packOf(client, secret.String()), "refs/heads/secret", secret.String()))
	s.git.Git("update-ref", "-d", "refs/heads/secret")
	check(t, open(t, s.git.Dir, repo.Options{}).DropIndex())
	check(t, s.land(packOf(client, other.String()), "refs/heads/other", other.String()))
	content, err := os.ReadFile(repo.IndexPath(s.git.Dir))
	check(t, err)
	if bytes.Contains(content, secret.Raw()) || !bytes.Contains(content, other.Raw()) {
		t.Error("the index has the dropped commit, or lacks the new one")
	}
}
