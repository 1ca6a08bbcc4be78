package object_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

func TestIDsAndCommitsAgreeWithGit(t *testing.T) {
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		git := gittest.Init(t, "--object-format="+format.String())
		git.Env = append(git.Env, "GIT_COMMITTER_DATE=1700000000 -0330")
		git.Commit("file", "one")
		name := git.Commit("file", "two")
		data := git.Pipe(nil, "cat-file", "commit", name)
		if id, err := format.NewHasher().Sum(object.TypeCommit, data); err != nil || id.String() != name {
			t.Errorf("%s, want %s: %v", id, name, err)
		}
		c, err := object.ParseCommit(format, data)
		if err != nil {
			t.Fatal(err)
		}
		got := fmt.Sprint(c.Tree, " ", c.Parents[0], " ", c.Author.Name(), " ", c.Author.Email(), " ", c.Committer.When().Format("2006-01-02 15:04:05 -0700"))
		if want := git.Git("log", "-1", "--format=%T %P %an %ae %ci"); got != want {
			t.Errorf("%s, want %s", got, want)
		}
		if got, want := format.EmptyTree().String(), git.Git("mktree"); got != want {
			t.Errorf("the empty tree is %s, want %s", got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	id := strings.Repeat("1f", 20)
	f.Add([]byte("tree " + id + "\nparent " + id + "\nauthor A <a@b> 1 +0100\ncommitter C <c@d> 2 -0100\n\ntext\n"))
	f.Add([]byte("object " + id + "\ntype commit\ntag v1\ntagger T <t@u> 3 +0000\n\ntext\n"))
	f.Add([]byte("100644 a\x00" + id[:20] + "40000 b\x00" + id[:20]))
	f.Fuzz(func(t *testing.T, data []byte) {
		lower := bytes.ToLower(data)
		if c, err := object.ParseCommit(object.SHA1, data); err == nil {
			if !bytes.HasPrefix(lower, []byte("tree "+c.Tree.String())) || c.Author.When().Unix() != c.Author.Unix() ||
				strings.Contains(c.Committer.Name()+c.Committer.Email(), "\n") {
				t.Fatalf("%+v", c)
			}
		}
		if tag, err := object.ParseTag(object.SHA1, data); err == nil && !bytes.HasPrefix(lower, []byte("object "+tag.Object.String())) {
			t.Fatalf("%+v", tag)
		}
		for entry, err := range (object.Tree{Data: data}).Entries() {
			if err == nil && !bytes.Contains(data, fmt.Appendf(nil, " %s\x00%s", entry.Name, entry.ID.Raw())) {
				t.Fatalf("%+v", entry)
			}
		}
	})
}

func TestHashingFromACheckpointGivesTheSameID(t *testing.T) {
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		h, content := format.NewHasher(), make([]byte, 9000)
		var checkpoints object.Checkpoints
		for _, at := range []int{0, 8999, 4086, 4085, 2048, 8192, 1014, 1013} {
			content[at]++
			earlier := checkpoints
			checkpoints = object.Checkpoints{}
			if err := h.WriteFromCheckpoint(object.TypeTree, content, &checkpoints, &earlier, at); err != nil {
				t.Fatal(err)
			}
			got, _ := h.ID()
			if want, _ := h.Sum(object.TypeTree, content); got != want {
				t.Fatalf("%s: wrong after a change at %d", format, at)
			}
		}
	}
}
