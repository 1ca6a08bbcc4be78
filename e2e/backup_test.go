package e2e

import (
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"packd/internal/testkit/gittest"
)

func TestBackup(t *testing.T) { runScripts(t, "backup", nil) }

func TestBackupUnderLoadIsConsistent(t *testing.T) {
	t.Parallel()
	const path = "team/app"
	backups := 3
	if gittest.Long() {
		backups = 200
	}
	s := newInstance(t)
	repoURL := s.login("alice", "--admin") + "/" + path
	s.packd("repo", "create", path)
	s.start()

	var acknowledged atomic.Int64
	var stop atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer stop.Store(true)
	load.Go(func() { // each push adds a commit to two branches, and leaves garbage to prune
		for tip, junk := noCommit, noCommit; !stop.Load(); acknowledged.Add(1) {
			var push rawPush
			next, nextJunk := push.commit(tip, "after "+tip), push.commit(noCommit, "junk "+tip)
			push.move("refs/heads/left", tip, next)
			push.move("refs/heads/right", tip, next)
			push.move("refs/heads/junk", junk, nextJunk)
			if report, err := push.send(repoURL); !reportsSuccess(report) {
				t.Error(report, err)
				return
			}
			tip, junk = next, nextJunk
		}
	})
	load.Go(func() {
		for !stop.Load() {
			_ = s.command("maintain", "--prune-now").Run() // other tests judge it
		}
	})

	for n := range backups {
		awaitTrue(t, "another push has landed", func() bool { return acknowledged.Load() > int64(n) || t.Failed() })
		before, dir := acknowledged.Load(), t.TempDir()
		s.packd("backup", dir)
		copied := gittest.At(t, filepath.Join(dir, "repos", path+".git"))
		copied.Fsck()
		var commits int64
		if _, err := fmt.Sscan(copied.Git("rev-list", "--count", "left"), &commits); err != nil || commits < before {
			t.Fatalf("%d pushes were acknowledged before the backup, which holds %d: %v", before, commits, err)
		}
		if copied.Git("rev-parse", "left") != copied.Git("rev-parse", "right") {
			t.Fatal("the backup holds half an atomic push")
		}
	}
}
