package repo_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/git/fsck"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

type server struct {
	*testing.T
	git  *gittest.Repo
	repo *repo.Repo
}

func newServer(t *testing.T, format object.Format) *server {
	dir := filepath.Join(t.TempDir(), "server.git")
	check(t, repo.Init(dir, format, repo.Options{}))
	return &server{t, gittest.At(t, dir), open(t, dir, repo.Options{})}
}

func (s *server) receive(pack []byte) (*repo.Quarantine, error) {
	scope := refs.Scope{}.Hide("refs/hidden")
	q, err := snapshot(s, s.repo).NewQuarantine(repo.QuarantineOptions{Scope: &scope, Fsck: fsck.New(s.repo.Format(), fsck.Settings{})})
	check(s, err)
	s.Cleanup(q.Close)
	return q, q.Receive(s.Context(), bytes.NewReader(pack))
}

// land creates one ref from a pack that may hold more.
func (s *server) land(pack []byte, name refs.Name, tip string, refused ...string) error {
	q, err := s.receive(pack)
	if err != nil {
		return err
	}
	defer q.Close()
	tips := ids(s, append([]string{tip}, refused...)...)
	connections, err := q.Connect(s.Context(), tips, nil)
	check(s, err)
	if connections[0].Err != nil {
		return connections[0].Err
	}
	check(s, q.Migrate(s.Context(), tips[:1]))
	update := refs.Update{Name: name, Old: s.repo.Format().Zero(), New: tips[0]}
	return s.repo.Commit(s.Context(), repo.Change{Quarantine: q, Transaction: refs.Transaction{Updates: []refs.Update{update}}})[0]
}

func TestOnlyWhatAcceptedTipsReachMigrates(t *testing.T) {
	t.Parallel()
	for seed := range 4 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			format := []object.Format{object.SHA1, object.SHA256}[seed%2]
			client, s := gittest.Init(t, "--bare", "--object-format="+format.String()), newServer(t, format)
			commits := client.History(uint64(100+seed), 50)
			tips := append([]string{commits[10], commits[25], commits[20], commits[40]}, strings.Fields(client.Git("rev-parse", "--tags"))...)
			var landed, exclude []string
			for i, tip := range tips {
				refused := commits[49-i]
				// The pack's other commits belong to a refused command, or to none.
				others := []string{refused}[:(i+seed/2)%2]
				check(t, s.land(packOf(client, append(exclude, tip, refused)...), refs.Name(fmt.Sprint("refs/tags/t", i)), tip, others...))
				landed, exclude = append(landed, tip), append(exclude, "^"+tip)
				expectSame(t, "stored", stored(s.git), reachable(client, landed...))
			}
			s.git.Fsck()

			// The index that the pushes wrote gives a second process the right answer.
			view := snapshot(t, open(t, s.git.Dir, repo.Options{GitDefaults: true}))
			if got, want := fmt.Sprint(view.Index().Commits()), s.git.Git("rev-list", "--count", "--all"); got != want {
				t.Fatalf("%s commits are indexed, want %s", got, want)
			}
			all, err := view.NewObjects(t.Context(), ids(t, tips...), nil)
			check(t, err)
			expectSame(t, "a clone", setOf(all), reachable(client, tips...))
			if left, _ := filepath.Glob(filepath.Join(s.git.Dir, "objects", "*", "*[^xk]")); len(left) > 0 {
				t.Fatal("left behind:", left)
			}
		})
	}
}

func TestLeavingOutAnyObjectBreaksConnectivity(t *testing.T) {
	t.Parallel()
	client, s := gittest.Init(t, "--bare"), newServer(t, object.SHA1)
	tip := client.History(7, 8)[7]
	all := reachable(client, tip)
	delete(all, object.SHA1.EmptyTree().String())
	for omitted := range all {
		pack := client.Pipe([]byte(strings.Join(all.without(set{omitted: true}), "\n")+"\n"), "pack-objects", "-q", "--stdout")
		if err := s.land(pack, "refs/heads/main", tip); !errors.Is(err, object.ErrMissing) || !strings.Contains(err.Error(), omitted) {
			t.Errorf("without %s: %v", omitted, err)
		}
	}
	expectSame(t, "stored", stored(s.git), set{})
}

func TestHiddenObjectsLookMissing(t *testing.T) {
	t.Parallel()
	client, s := gittest.Init(t), newServer(t, object.SHA1)
	secret := strings.Repeat("a line of the secret file\n", 50)
	hidden := client.Commit("dir/secret", secret)
	check(t, s.land(packOf(client, hidden), "refs/hidden/x", hidden))
	child := client.Commit("dir/secret", secret+"more\n")
	sameTree := client.Git("commit-tree", "-m", "copy", hidden+"^{tree}")
	client.Git("tag", "-m", "of a blob", "blob", hidden+":dir/secret")
	tag := client.Git("rev-parse", "blob")
	only := func(name string) []byte { return client.Pipe([]byte(name+"\n"), "pack-objects", "-q", "--stdout") }

	for what, err := range map[string]error{
		"a ref":                            s.land(packOf(client, "^"+hidden), "refs/heads/a", hidden),
		"a parent":                         s.land(only(child), "refs/heads/b", child),
		"a tree":                           s.land(only(sameTree), "refs/heads/c", sameTree),
		"a tag":                            s.land(only(tag), "refs/tags/d", tag),
		"a resent commit without its tree": s.land(only(hidden), "refs/heads/e", hidden),
	} {
		if !errors.Is(err, object.ErrMissing) {
			t.Errorf("%s: %v", what, err)
		}
	}
	if _, err := s.receive(packOf(client, child, "^"+hidden)); err == nil || !strings.Contains(err.Error(), "unresolved deltas") {
		t.Errorf("a thin base: %v", err)
	}
}

func TestQuarantineIsUnseenAndSweptOnlyWhenDead(t *testing.T) {
	t.Parallel()
	client, s := gittest.Init(t), newServer(t, object.SHA1)
	tip := ids(t, client.Commit("file", "content"))[0]
	q, err := s.receive(packOf(client, "main"))
	check(t, err)
	dead := filepath.Join(s.git.Dir, "objects", "tmp_objdir-incoming-packdDEAD")
	gits := filepath.Join(s.git.Dir, "objects", "tmp_objdir-incoming-abcdef")
	check(t, errors.Join(os.Mkdir(dead, 0o700), os.Mkdir(gits, 0o700), s.repo.Recover()))

	if !q.View().Has(tip) || snapshot(t, s.repo).Has(tip) {
		t.Error("the pushed commit must be in the quarantine's view, and in no other")
	}
	live, err := q.Dir()
	if err != nil {
		t.Fatal(err)
	}
	for dir, want := range map[string]bool{live: true, gits: true, dead: false} {
		if _, err := os.Stat(dir); (err == nil) != want {
			t.Errorf("%s: %v", dir, err)
		}
	}
}

func TestDamagedIndexIsRebuiltAndNewerOneLeftAlone(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	git.History(3, 20)
	path, want := filepath.Join(git.Dir, "packd-reach"), reachable(git, "--all")
	update := func() error {
		r := open(t, git.Dir, repo.Options{})
		err := r.UpdateIndex(t.Context(), nil)
		view := snapshot(t, r)
		got, selectErr := view.NewObjects(t.Context(), view.Tips(refs.Scope{}), nil)
		check(t, selectErr)
		expectSame(t, "a clone", setOf(got), want)
		return err
	}
	check(t, update())
	sound, err := os.ReadFile(path)
	check(t, err)
	for _, at := range []int{0, 17, 22, 40, len(sound) / 2, len(sound) - 1} {
		flipped := bytes.Clone(sound)
		flipped[at] ^= 0x40
		for _, content := range [][]byte{flipped, sound[:at]} {
			check(t, os.WriteFile(path, content, 0o600))
			check(t, update())
			if index, state, err := reach.Open(path, object.SHA1); err != nil || index.Verify() != nil || int(state.Size) != len(sound) {
				t.Fatalf("damage at %d was not repaired", at)
			}
		}
	}
	newer := bytes.Clone(sound)
	newer[len("packd reach\n")]++
	check(t, os.WriteFile(path, newer, 0o600))
	if err := update(); err == nil || !strings.Contains(err.Error(), "newer packd") {
		t.Error(err)
	}
	if now, _ := os.ReadFile(path); !bytes.Equal(now, newer) {
		t.Error("the newer index was changed")
	}
}
