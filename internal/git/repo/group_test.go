package repo_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// receiveSmall takes a pack as far as the gate.
func (s *server) receiveSmall(pack []byte, tip string) *repo.Quarantine {
	q, err := snapshot(s, s.repo).NewQuarantine(repo.QuarantineOptions{Scope: &refs.Scope{}, InMemory: true})
	check(s, err)
	s.Cleanup(q.Close)
	check(s, q.Receive(s.Context(), bytes.NewReader(pack)))
	connections, err := q.Connect(s.Context(), ids(s, tip), nil)
	check(s, err)
	check(s, connections[0].Err)
	return q
}

func (s *server) create(q *repo.Quarantine, name refs.Name, tip string) error {
	update := refs.Update{Name: name, Old: s.repo.Format().Zero(), New: ids(s, tip)[0]}
	return s.repo.Commit(s.Context(), repo.Change{Quarantine: q, Transaction: refs.Transaction{Updates: []refs.Update{update}}})[0]
}

func (s *server) objectFiles(pattern string) []string {
	found, err := filepath.Glob(filepath.Join(s.repo.ObjectDir(), pattern))
	check(s, err)
	return found
}

// branches makes a commit, and so many on top of it that each change its file.
func branches(client *gittest.Repo, count int) (base string, tips []string) {
	text := strings.Repeat("a line that makes deltas worth while\n", 50)
	base = client.Commit("dir/file", text)
	for i := range count {
		client.Git("checkout", "-q", "--detach", base)
		tips = append(tips, client.Commit("dir/file", fmt.Sprint(text, i)))
	}
	return base, tips
}

func TestAGroupHoldsOnlyWhatPassedTheGate(t *testing.T) {
	t.Parallel()
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		client, s := gittest.Init(t, "--object-format="+format.String()), newServer(t, format)
		base, tips := branches(client, 5)
		check(t, s.land(packOf(client, base), "refs/heads/main", base))
		var all []*repo.Quarantine
		for _, tip := range tips {
			all = append(all, s.receiveSmall(packOf(client, tip, "^"+base), tip))
		}
		first, second, lost, withdrawn := all[0], all[1], all[2], all[3] // the fifth is still being judged
		for i, q := range all[:4] {
			check(t, q.Migrate(t.Context(), ids(t, tips[i])))
		}
		if s.create(lost, "refs/heads/main", tips[2]) == nil {
			t.Fatal("main was created twice")
		}
		lost.Close()
		withdrawn.Close()
		if files := s.objectFiles("tmp_*"); len(files) > 0 {
			t.Errorf("small pushes made %v", files)
		}
		expectSame(t, "stored before any ref moves", stored(s.git), reachable(client, base))

		check(t, s.create(first, "refs/heads/first", tips[0]))
		first.Close()
		if keeps := s.objectFiles("pack/*.keep"); len(keeps) != 1 {
			t.Errorf("%v shields the push whose ref has yet to move", keeps)
		}
		s.git.Git("repack", "-adq")
		check(t, s.create(second, "refs/heads/second", tips[1]))
		second.Close()
		expectSame(t, "stored", stored(s.git), reachable(client, tips[:2]...))
		if packs, left := s.objectFiles("pack/*.pack"), slices.Concat(s.objectFiles("pack/*.keep"), s.objectFiles("tmp_*")); len(packs) != 2 || len(left) > 0 {
			t.Errorf("want Git's pack and the group's, got %v and %v", packs, left)
		}
		s.git.Fsck()
	}
}

func TestAQuarantineInMemoryIsWrittenForWhoeverAsks(t *testing.T) {
	t.Parallel()
	client, s := gittest.Init(t), newServer(t, object.SHA1)
	base, tips := branches(client, 1)
	check(t, s.land(packOf(client, base), "refs/heads/main", base))
	q := s.receiveSmall(packOf(client, tips[0], "^"+base), tips[0])
	dir, err := q.Dir()
	check(t, err)
	hook := s.git.Command("rev-list", "--objects", tips[0])
	hook.Env = append(hook.Env, "GIT_OBJECT_DIRECTORY="+dir, "GIT_ALTERNATE_OBJECT_DIRECTORIES="+s.repo.ObjectDir())
	if output, err := hook.CombinedOutput(); err != nil {
		t.Fatalf("Git cannot read the quarantine: %v\n%s", err, output)
	}
	check(t, q.Migrate(t.Context(), ids(t, tips[0])))
	check(t, s.create(q, "refs/heads/topic", tips[0]))
	q.Close()
	expectSame(t, "stored", stored(s.git), reachable(client, tips[0]))
	if _, err := os.Stat(dir); err == nil {
		t.Error("the quarantine is left")
	}
}

func TestAPushedTreeIsNotFoundWhereItIsNotStored(t *testing.T) {
	t.Parallel()
	client, refused, other := gittest.Init(t), newServer(t, object.SHA1), newServer(t, object.SHA1)
	secret := client.Commit("secret", t.Name())
	refused.receiveSmall(packOf(client, secret), secret).Close()
	tree := ids(t, client.Git("rev-parse", secret+"^{tree}"))[0]
	for _, s := range []*server{refused, other} {
		q, err := snapshot(s, s.repo).NewQuarantine(repo.QuarantineOptions{InMemory: true})
		check(t, err)
		_, _, readErr := q.View().Read(tree)
		_, _, _, streamErr := q.View().Stream(tree)
		if readErr == nil || streamErr == nil {
			t.Errorf("the tree of a refused push can be read: %v, %v", readErr, streamErr)
		}
		q.Close()
	}
}
