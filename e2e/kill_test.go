package e2e

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

// killedWriter pushes to refs of its own, which always move together.
type killedWriter struct {
	refs    []string
	deletes bool // every third push

	acknowledged, inFlight string
	pushes                 int
}

// run pushes until the server is gone. It reports the first success.
func (w *killedWriter) run(t *testing.T, repoURL string, landed func()) {
	defer landed()
	for first := true; ; first = false {
		var push rawPush
		w.inFlight = noCommit
		if !w.deletes || w.acknowledged == noCommit || w.pushes%3 != 2 {
			w.inFlight = push.commit(w.acknowledged, fmt.Sprint(w.refs, w.pushes))
		}
		for _, ref := range w.refs {
			push.move(ref, w.acknowledged, w.inFlight)
		}
		report, err := push.send(repoURL)
		if err != nil && first { // the kill waits for this one
			t.Errorf("a push to %v failed before the kill: %v", w.refs, err)
		}
		if err != nil {
			return
		}
		if !reportsSuccess(report) {
			t.Errorf("a push to %v was refused: %q", w.refs, report)
			return
		}
		w.acknowledged = w.inFlight
		w.pushes++
		landed()
	}
}

func (w *killedWriter) verify(t *testing.T, listing refListing) {
	now := listing.at(w.refs[0])
	if now != w.acknowledged && now != w.inFlight {
		t.Errorf("%s is %s, but %s was acknowledged and %s under way", w.refs[0], now, w.acknowledged, w.inFlight)
	}
	for _, ref := range w.refs {
		if listing.at(ref) != now {
			t.Errorf("half an atomic push: %s is %s, and %s is %s", w.refs[0], now, ref, listing.at(ref))
		}
	}
	w.acknowledged = now
}

func TestKillsUnderLoad(t *testing.T) {
	t.Parallel()
	repositories, killsEach := 1, 6
	if gittest.Long() {
		repositories, killsEach = 40, 25
	}
	random, s := rand.New(rand.NewPCG(9, 9)), newInstance(t)
	base, pushes, untidy := s.login("alice", "--admin"), 0, 0
	s.start()
	for n := range repositories {
		path := fmt.Sprint("team/app", n)
		pushMain(t, base+"/"+path)
		writers := []*killedWriter{
			{refs: []string{"refs/heads/one"}}, {refs: []string{"refs/heads/two"}}, {refs: []string{"refs/heads/a/b/c"}, deletes: true},
			{refs: []string{"refs/heads/left", "refs/tags/right", "refs/heads/x/y"}, deletes: true},
		}
		for _, w := range writers {
			w.acknowledged = noCommit
		}
		git := gittest.At(t, s.repoDir(path))
		for kill := range killsEach {
			killUnderLoad(t, s, path, base, writers, time.Duration(random.IntN(80_000))*time.Microsecond)
			if debris(git.Dir) != "" {
				untidy++
			}
			git.Fsck()
			s.start()
			listing, err := rawListing(base + "/" + path)
			for _, w := range writers {
				w.verify(t, listing)
			}
			if err != nil || t.Failed() || !eventually(func() bool { return debris(git.Dir) == "" }) {
				t.Fatalf("after kill %d of %s: %v; left behind: %q", kill+1, path, err, debris(git.Dir))
			}
		}
		for _, w := range writers {
			pushes += w.pushes
		}
		s.packd("repo", "remove", path)
	}
	t.Logf("%d kills, of which %d left a lock or quarantine to clear; %d acknowledged pushes", repositories*killsEach, untidy, pushes)
}

// killUnderLoad kills the server, and a prune beside it, some time after every writer has landed a push.
func killUnderLoad(t *testing.T, s *instance, path, base string, writers []*killedWriter, delay time.Duration) {
	var running, warm sync.WaitGroup
	for _, w := range writers {
		warm.Add(1)
		running.Go(func() { w.run(t, base+"/"+path, sync.OnceFunc(warm.Done)) })
	}
	warm.Wait()
	var complaints strings.Builder
	prune := s.command("maintain", path, "--prune-now")
	prune.Stderr = &complaints
	if err := prune.Start(); err != nil {
		t.Error(err)
	}
	time.Sleep(delay)
	if log := s.log(); s.ended() || strings.Contains(log, "runtime/debug.Stack") || strings.Contains(log, "maintenance failed") {
		t.Errorf("the server was in trouble before it was killed:\n%s", log[max(0, len(log)-4000):])
	}
	s.signal(syscall.SIGKILL)
	_ = prune.Process.Kill() // it may have finished
	s.crash()
	_ = prune.Wait()
	if prune.ProcessState.ExitCode() > 0 {
		t.Errorf("packd maintain failed: %s", &complaints)
	}
	running.Wait()
}
