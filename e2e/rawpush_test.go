package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// pushTarget is a server to which a writer sends pushes that no Git client would make.
type pushTarget struct {
	*instance
	base string // the URL with the writer's login
}

// newPushTarget starts a server that must stay within a bound on memory, whatever it is sent.
func newPushTarget(t *testing.T, toml string) pushTarget {
	t.Parallel()
	s := newInstance(t)
	s.configure(toml)
	target := pushTarget{s, s.login("alice")}
	s.start()
	// The race detector's own memory would drown the server's, and only Linux has the figure.
	if !raceEnabled && runtime.GOOS == "linux" {
		watchMemory(t, s.process)
	}
	return target
}

const memoryBound = 200 * limits.MiB

func watchMemory(t *testing.T, server *process) {
	var watching sync.WaitGroup
	peak := privateMemory(server.cmd.Process.Pid)
	if peak == 0 {
		t.Fatal("cannot read the server's use of memory")
	}
	watching.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			peak = max(peak, privateMemory(server.cmd.Process.Pid))
			if peak > 4*memoryBound {
				server.signal(syscall.SIGKILL)
			}
		}
	})
	t.Cleanup(func() {
		watching.Wait()
		t.Logf("peak memory: %s", peak)
		if peak > memoryBound {
			t.Errorf("the server used %s of memory, more than %s", peak, memoryBound)
		}
	})
}

// privateMemory leaves out mapped files, which the kernel can drop.
func privateMemory(pid int) (size limits.Bytes) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, value, _ := strings.Cut(string(status), "RssAnon:")
	_, _ = fmt.Sscan(value, &size)
	return size * limits.KiB
}

// post sends a request to receive-pack, and returns the status line and the body.
func (s pushTarget) post(t *testing.T, repo string, body ...[]byte) string {
	t.Helper()
	request, err := http.NewRequest(http.MethodPost, s.base+"/"+repo+".git/git-receive-pack", bytes.NewReader(slices.Concat(body...)))
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("Content-Type", "application/x-git-receive-pack-request")
	response, err := plainClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return response.Status + "\n" + string(answer)
}

func (s pushTarget) create(t *testing.T, repo, ref string, id object.ID, pack []byte) string {
	t.Helper()
	return s.post(t, repo, gittest.PushCommands("report-status side-band-64k", gittest.Create(ref, id)), pack)
}

// accepts pushes a new ref that must land.
func (s pushTarget) accepts(t *testing.T, repo, ref string, id object.ID, pack []byte) {
	t.Helper()
	if answer := s.create(t, repo, ref, id, pack); !strings.Contains(answer, "ok "+ref+"\n") {
		t.Fatalf("%s was not accepted: %q", ref, answer)
	}
}

// refuses pushes a new ref that must be refused with the given words, and leave the files as they were.
func (s pushTarget) refuses(t *testing.T, ref string, id object.ID, pack []byte, words string) string {
	t.Helper()
	const repo = seededRepo
	before := s.gitFiles(repo)
	if len(before) == 0 {
		t.Fatalf("%s has no files to compare", repo)
	}
	answer := s.create(t, repo, ref, id, pack)
	if !strings.HasPrefix(answer, "200") || !strings.Contains(answer, "ng "+ref+" ") || !strings.Contains(answer, words) {
		t.Errorf("want a refusal with %q, got %.2000q", words, answer)
	}
	if strings.Contains(answer, s.Data) {
		t.Errorf("the answer shows the server's paths: %q", answer)
	}
	if after := s.gitFiles(repo); !slices.Equal(before, after) {
		t.Errorf("the files changed from %q to %q", before, after)
	}
	return answer
}

// gitFiles lists a repository's refs and objects, without the caches that the server makes in the background.
func (s pushTarget) gitFiles(repo string) (names []string) {
	root := s.repoDir(repo)
	for _, dir := range []string{"refs", "objects"} {
		_ = filepath.WalkDir(filepath.Join(root, dir), func(path string, entry fs.DirEntry, err error) error {
			name := strings.TrimPrefix(path, root)
			if err == nil && (!entry.IsDir() || strings.Contains(name, "tmp_")) && !strings.Contains(name, "packd") {
				names = append(names, name)
			}
			return nil
		})
	}
	return names
}

const seededRepo = "alice/app"

// seed makes seededRepo with one commit on main, and returns that commit.
func (s pushTarget) seed(t *testing.T) object.ID {
	t.Helper()
	const repo = seededRepo
	objects := gittest.Objects{}
	commit := commitOfFile(objects, "README", repo)
	s.accepts(t, repo, "refs/heads/main", commit, packOf(objects))
	return commit
}

func packOf(objects gittest.Objects) []byte { return new(gittest.RawPack).Objects(objects).Bytes() }

func treeEntry(mode object.Mode, name string, id object.ID) object.Entry {
	return object.Entry{Mode: mode, Name: []byte(name), ID: id}
}

func commitOfFile(objects gittest.Objects, name, content string) object.ID {
	blob := objects.Add(object.TypeBlob, content)
	return objects.AddCommit("Add "+name, objects.AddTree(treeEntry(object.ModeFile, name, blob)))
}

func blobID(content string) object.ID { return gittest.Objects{}.Add(object.TypeBlob, content) }

// holdInQuarantine leaves a push waiting in its pre-receive hook until the test ends.
func (s pushTarget) holdInQuarantine(t *testing.T, repo string, id object.ID, objects gittest.Objects) {
	t.Helper()
	var pushing sync.WaitGroup
	t.Cleanup(pushing.Wait)
	s.holdInHook(t, repo, "exit 1", func() {
		pushing.Go(func() { s.create(t, repo, "refs/heads/held", id, packOf(objects)) })
	})
}

// holdInHook keeps the push to refs/heads/held that start begins in its pre-receive hook, until
// release or the end of the test. The hook then runs verdict.
func (s *instance) holdInHook(t *testing.T, repo, verdict string, start func()) (release func()) {
	t.Helper()
	dir := s.repoDir(repo)
	hook := "#!/bin/sh\ngrep -q refs/heads/held || exit 0\n: >holding\nwhile test -e holding; do sleep 0.1; done\n" + verdict + "\n"
	if err := errors.Join(os.MkdirAll(dir+"/hooks", 0o755), os.WriteFile(dir+"/hooks/pre-receive", []byte(hook), 0o755)); err != nil {
		t.Fatal(err)
	}
	start()
	release = func() { _ = os.Remove(dir + "/holding") }
	t.Cleanup(release)
	if !eventually(func() bool { _, err := os.Stat(dir + "/holding"); return err == nil }) {
		t.Fatal("the hook never ran")
	}
	return release
}
