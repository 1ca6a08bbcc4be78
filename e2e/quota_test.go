package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"packd/internal/git/object"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
)

func seededNoise(seed, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return string(data)
}

// countedSize adds up the files of a repository that its quota covers.
func countedSize(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		counted := strings.HasPrefix(path, filepath.Join(dir, "objects")) || filepath.Base(path) == "packd-reach"
		if err == nil && counted && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}

func TestPushesAndUploadsAtOnceShareTheQuota(t *testing.T) {
	for name, count := range map[string]int{"one machine": 1, "cluster": 2} {
		t.Run(name, func(t *testing.T) {
			const pushes, uploads, size = 6, 2, 300 << 10
			// The policy service holds the pushes until all have been received, and the uploads have begun.
			var holding atomic.Bool
			var arrived sync.WaitGroup
			arrived.Add(pushes)
			service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				if holding.Load() {
					arrived.Done()
					arrived.Wait()
				}
				_, _ = io.WriteString(w, `{"allow": true}`)
			}))
			defer service.Close()
			toml := fmt.Sprintf("[limits]\nrepo_quota = \"1MiB\"\n[policy]\nurl = %q\ntimeout = \"1m\"\n%s\n", service.URL, clusterSecret)
			nodes := []*instance{newInstance(t)}
			nodes[0].configure(toml)
			if count > 1 {
				nodes = newNodes(t, enginetest.New(t), count, toml)
			}
			alice := nodes[0].login("alice")
			var targets []pushTarget
			for _, node := range nodes {
				node.start()
				targets = append(targets, pushTarget{node, rebase(alice, node.URL)})
			}
			tip := targets[0].seed(t)

			holding.Store(true)
			var landed atomic.Int32
			var writers sync.WaitGroup
			for i := range pushes + uploads {
				writers.Go(func() {
					target, content := targets[i%count], seededNoise(i, size)
					var ok bool
					var answer string
					if i < pushes {
						objects, ref := gittest.Objects{}, fmt.Sprint("refs/heads/b", i)
						commit := commitOfFile(objects, "noise", content)
						answer = target.create(t, seededRepo, ref, commit, packOf(objects))
						ok = strings.Contains(answer, "ok "+ref)
					} else {
						arrived.Wait()
						url := fmt.Sprintf("%s/%s.git/info/lfs/objects/%x/%d", target.base, seededRepo, sha256.Sum256([]byte(content)), size)
						reply := ask(t, "PUT", url, content)
						ok, answer = reply.StatusCode == http.StatusOK, reply.body
					}
					if ok {
						landed.Add(1)
					} else if !strings.Contains(answer, "limits.repo_quota") {
						t.Errorf("writer %d: %q", i, answer)
					}
				})
			}
			writers.Wait()
			holding.Store(false)
			if landed.Load() != 3 {
				t.Errorf("%d writers stored 300 KiB each under a quota of 1 MiB", landed.Load())
			}
			// Those who were refused hold no room.
			objects := gittest.Objects{}
			commit := commitOfFile(objects, "rest", seededNoise(99, 110<<10))
			targets[count-1].accepts(t, seededRepo, "refs/heads/rest", commit, packOf(objects))
			targets[0].accepts(t, seededRepo, "refs/heads/again", tip, packOf(nil))
		})
	}
}

// Small objects take more in the two indexes than in their pack.
func TestIndexesCountAgainstTheQuota(t *testing.T) {
	const quota = 100 << 10
	s := newPushTarget(t, "[limits]\nrepo_quota = \"100KiB\"")
	tip := s.seed(t)
	for round := 0; ; round++ {
		objects, ref := gittest.Objects{}, fmt.Sprint("refs/heads/b", round)
		var entries []object.Entry
		for i := range 40 {
			entries = append(entries, treeEntry(object.ModeFile, fmt.Sprint(i), objects.Add(object.TypeBlob, fmt.Sprint(round, " ", i))))
		}
		tip = objects.AddCommit("Files", objects.AddTree(entries...), tip)
		answer := s.create(t, seededRepo, ref, tip, packOf(objects))
		size := countedSize(s.repoDir(seededRepo))
		if size > quota {
			t.Fatalf("the repository takes %d bytes", size)
		}
		if strings.Contains(answer, "ok "+ref) {
			continue
		}
		if !strings.Contains(answer, "limits.repo_quota") || size < quota*9/10 {
			t.Fatalf("refused at %d bytes: %q", size, answer)
		}
		return
	}
}

func TestCopiesOfDeltaBasesDoNotFillASmallQuota(t *testing.T) {
	t.Parallel()
	s, git := newInstance(t), gittest.Init(t)
	s.configure("[limits]\nrepo_quota = '1MiB'")
	remote := s.login("alice", "--admin") + "/alice/app.git"
	s.start()
	text := strings.Repeat("a line of a long file that deflates well\n", 5000)
	for i := range 8 {
		git.Commit("file", fmt.Sprint(text, i))
		git.Git("push", remote, "main")
	}
	if size := countedSize(s.repoDir("alice/app")); size > 100<<10 {
		t.Errorf("eight small changes take %d bytes", size)
	}
}
