package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/testkit/gittest"
)

// A rename holds pushes back after their gates have passed them. Another repository may have the path by the time they go on.
func TestAWaitingPushLandsInNoOtherRepository(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it reads /proc/locks")
	}
	t.Parallel()
	s := newInstance(t)
	bob := s.login("bob")
	s.packd("repo", "create", "team/open")
	s.packd("repo", "create", "team/secret")
	s.packd("repo", "grant", "team/open", "bob", "write")
	s.start()
	entry, err := durable.Flock(filepath.Join(s.repoDir("team/open"), "objects", "pack"), durable.Exclusive)
	if err != nil {
		t.Fatal(err)
	}
	defer entry.Release()
	reports := make(chan string, 1)
	go func() {
		var p rawPush
		p.move("refs/heads/bob", noCommit, p.commit(noCommit, "from bob"))
		report, _ := p.send(bob + "/team/open.git")
		reports <- report
	}()
	awaitTrue(t, "the push waits for the lock", func() bool {
		locks, _ := os.ReadFile("/proc/locks")
		for line := range strings.Lines(string(locks)) {
			if strings.Contains(line, "->") && strings.Contains(line, fmt.Sprintf(" %d ", s.cmd.Process.Pid)) {
				return true
			}
		}
		return false
	})
	err = errors.Join(os.Rename(s.repoDir("team/open"), s.repoDir("team/old")), os.Rename(s.repoDir("team/secret"), s.repoDir("team/open")))
	if err != nil {
		t.Fatal(err)
	}
	entry.Release()
	mustContain(t, <-reports, "ng refs/heads/bob the repository was removed or replaced during the push")
	other := gittest.At(t, s.repoDir("team/open"))
	if found := other.Git("for-each-ref") + other.Git("cat-file", "--batch-all-objects", "--batch-check"); found != "" {
		t.Errorf("the other repository got %s", found)
	}
}
