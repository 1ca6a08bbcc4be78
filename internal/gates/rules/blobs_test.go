package rules

import (
	"fmt"
	"strings"
	"testing"

	"packd/internal/config"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

func TestVersionsOfAFileAreReadInOnePass(t *testing.T) {
	objects, git := gittest.Objects{}, gittest.Init(t, "--bare")
	var commits []object.ID
	for i := range 40 {
		text := strings.Repeat("a row\n", 1000) + fmt.Sprintln(i)
		if i == 25 {
			text += "ghp_" + "Zq3Lw8Xn5Rt1Vb7Km2Yd9Hs4Jc6Pf0Ga3Ue8\n"
		}
		tree := objects.AddTree(object.Entry{Mode: object.ModeFile, Name: []byte("data"), ID: objects.Add(object.TypeBlob, text)})
		commits = append(commits, objects.AddCommit("x", tree, commits[max(i-1, 0):]...))
	}
	git.Store(objects)
	git.Git("update-ref", "refs/heads/main", commits[39].String())
	git.Git("repack", "-adf")
	r, err := repo.Open(git.Dir, repo.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	view, err := r.Snapshot()
	if err != nil {
		t.Fatal(err)
	}
	defer view.Close()

	e := newExaminers(t.Context(), Sources{}, "", view)(&config.Rule{DenySecrets: true})
	tips := commits[39:]
	all, err := view.Commits(t.Context(), tips, nil)
	if err != nil {
		t.Fatal(err)
	}
	reached, err := e.judge(t.Context(), all, tips, nil)
	if err != nil {
		t.Fatal(err)
	}
	if found := reached[tips[0]]; found == nil || len(found.list) != 1 || found.list[0].subject.id != commits[25] {
		t.Errorf("found %+v", found)
	}
	if e.blobsRead != fewBlobs+1 || len(e.blobs) != 40 {
		t.Errorf("%d blobs were read in %d passes", len(e.blobs), e.blobsRead)
	}
}
