package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

// Over HTTP, Git itself takes time quadratic in the refs before it sends any: minutes for 10,000.
func TestMirrorOfManyRefsWithOneRefused(t *testing.T) {
	t.Parallel()
	overHTTP := 300
	if gittest.Long() {
		overHTTP = 10_000
	}
	t.Run("git", func(t *testing.T) { mirrorWithOneRefused(t, "git", 10_000) })
	t.Run("http", func(t *testing.T) { mirrorWithOneRefused(t, "http", overHTTP) })
}

func mirrorWithOneRefused(t *testing.T, transport string, count int) {
	var asked atomic.Int32
	policy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		_, _ = io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, `{"allow": true, "refs": {"refs/heads/b7": {"allow": false, "message": "seven is unlucky"}}}`)
	}))
	defer policy.Close()
	s, app := newInstance(t), gittest.Init(t)
	s.configure(fmt.Sprintf("[policy]\nurl = %q\nsecret = 'whsec_%s'\ntimeout = '1m'", policy.URL, strings.Repeat("A", 32)))
	daemon := gittest.FreeAddr(t)
	remote := map[string]string{"http": s.login("root", "--admin"), "git": "git://" + daemon}[transport] + "/app.git"
	s.packd("repo", "create", "app")
	s.packd("repo", "set", "app", "--public", "--git-push")
	s.start("--git", daemon)

	head := app.Commit("file", "1")
	var packed strings.Builder
	for i := range count {
		fmt.Fprintf(&packed, "%s refs/heads/b%d\n", head, i)
	}
	putFile(t, filepath.Join(app.Dir, ".git/packed-refs"), packed.String(), 0o644)
	output, err := app.Try("push", "--quiet", "--mirror", remote)
	if err == nil || !strings.Contains(output, "seven is unlucky") || strings.Count(output, "remote rejected") != 1 {
		t.Fatalf("%v\n%.2000s", err, output)
	}
	if landed := strings.Count(app.Git("ls-remote", "--heads", remote), "refs/heads/b"); landed != count-1 || asked.Load() != 1 {
		t.Errorf("%d refs landed after %d questions", landed, asked.Load())
	}
}

// In the short form the idle time is shortened instead, and everything takes longer than that.
func TestSlowIsNotIdle(t *testing.T) {
	slow, limits := 6*time.Second, "idle_time = '4s'"
	if gittest.Long() {
		slow, limits = 65*time.Second, ""
	}
	s, admin, app := limited(t, limits, stallSize)
	sleep := fmt.Sprintf("#!/bin/sh\nsleep %d\n", int(slow.Seconds()))
	var group sync.WaitGroup
	defer group.Wait()
	for _, hook := range []string{"pre-receive", "pre-push"} {
		s.packd("repo", "create", hook)
		client := gittest.Init(t)
		client.Commit("file", "1")
		dir := map[string]string{"pre-receive": s.repoDir(hook), "pre-push": client.Dir + "/.git"}[hook]
		putFile(t, filepath.Join(dir, "hooks", hook), sleep, 0o755)
		group.Go(func() {
			if output, err := client.Try("push", admin+"/"+hook, "main"); err != nil {
				t.Errorf("with a slow %s: %v\n%s", hook, err, output)
			}
		})
	}
	clone := hold(t, s.URL+"/app.git/git-upload-pack", cloneRequest(app.Git("rev-parse", "HEAD")), 0)
	got := readReply(t, slowReader{clone, slow / stallSize})
	if len(got.body) < stallSize || !strings.HasSuffix(got.body, "0000") {
		t.Errorf("a slow clone got %d bytes", len(got.body))
	}
}

type slowReader struct {
	source  io.Reader
	perByte time.Duration
}

func (r slowReader) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	time.Sleep(time.Duration(n) * r.perByte)
	return n, err
}

// racePushes has several clients push unrelated histories to main at once, and expects one winner.
func racePushes(t *testing.T, s *instance, login, path string) {
	var requests []*heldRequest
	var heads []string
	for i := range 4 {
		client := gittest.Init(t)
		heads = append(heads, client.Commit("file", fmt.Sprint(i)))
		requests = append(requests, hold(t, login+"/"+path+".git/git-receive-pack", createRequest(client, "refs/heads/main"), 1))
	}
	for _, request := range requests {
		request.send(1)
	}
	var winners []string
	for i, request := range requests {
		if got := request.finish(); strings.Contains(got.body, "ok refs/heads/main") {
			winners = append(winners, heads[i])
		} else {
			got.expect(t, http.StatusOK, "ng refs/heads/main")
		}
	}
	listed := gittest.At(t, t.TempDir()).Git("ls-remote", "--heads", login+"/"+path)
	if len(winners) != 1 || listed != winners[0]+"\trefs/heads/main" {
		t.Fatalf("winners %v, refs %q", winners, listed)
	}
	s.awaitSound(path)
}

func TestRacingPushesHaveOneWinner(t *testing.T) {
	t.Parallel()
	s := newInstance(t)
	alice := s.login("alice")
	s.packd("repo", "create", "existing")
	s.packd("repo", "grant", "existing", "alice", "write")
	s.start()
	racePushes(t, s, alice, "existing")
	racePushes(t, s, alice, "alice/new")
}

func TestFailedFirstPushSparesTheOneBesideIt(t *testing.T) {
	t.Parallel()
	s, app := newInstance(t), gittest.Init(t)
	alice := s.login("alice")
	s.start()
	app.Commit("file", noise(8<<10))
	target, push := alice+"/alice/app.git/git-receive-pack", createRequest(app, "refs/heads/main")
	failing := hold(t, target, push, 100)
	s.awaitQuarantine("alice/app")
	landing := hold(t, target, push, 100)
	awaitTrue(t, "both are in quarantine", func() bool {
		quarantines, _ := filepath.Glob(s.repoDir("alice/app") + "/objects/tmp_objdir-*")
		return len(quarantines) == 2
	})
	failing.Close()
	awaitTrue(t, "the first has ended", func() bool { return strings.Contains(s.log(), "service=receive-pack") })
	landing.finish().expect(t, http.StatusOK, "ok refs/heads/main")
	s.awaitSound("alice/app")
}

func TestRepositoryMovedInMidPush(t *testing.T) {
	for _, command := range []string{"rename app moved", "remove app"} {
		t.Run(command, func(t *testing.T) {
			s, admin, app := limited(t, "", 8<<10)
			app.Commit("file", noise(16<<10))
			push := hold(t, admin+"/app.git/git-receive-pack", createRequest(app, "refs/heads/topic"), 100)
			s.awaitQuarantine("app")
			s.packd(strings.Fields("repo " + command)...)
			push.finish().expect(t, http.StatusOK, "ng refs/heads/topic")
			if _, err := os.Stat(s.repoDir("app")); err == nil {
				t.Error("the push brought the old directory back")
			}
			app.Git("push", admin+"/moved", "main:topic")
			s.awaitSound("moved")
		})
	}
}

func TestKillInMidPush(t *testing.T) {
	for _, victim := range []string{"client", "server"} {
		t.Run(victim, func(t *testing.T) {
			s, admin, app := limited(t, "", 1)
			app.Commit("file", noise(256<<10))
			var pushes []*heldRequest
			for _, path := range []string{"app", "new/app"} {
				pushes = append(pushes, hold(t, admin+"/"+path+".git/git-receive-pack", createRequest(app, "refs/heads/topic"), 1000))
				s.awaitQuarantine(path)
			}
			s.packd("repo", "list") // another process leaves live work alone
			s.awaitQuarantine("new/app")
			if victim == "server" {
				s.crash()
				s.start()
			}
			for _, push := range pushes {
				push.Close()
			}

			s.awaitSound("app")
			awaitTrue(t, "the first push has left nothing", func() bool {
				entries, _ := os.ReadDir(filepath.Join(s.Data, "repos"))
				return len(entries) == 1 && s.packd("repo", "grants", "--json") == "[]"
			})
			for _, path := range []string{"app", "new/app"} {
				app.Git("push", admin+"/"+path, "main:topic")
				s.awaitSound(path)
			}
		})
	}
}

func TestAbortedFetchesLeakNothing(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("counts descriptors through /proc")
	}
	s, admin, app := limited(t, "", 256<<10)
	var commits []string
	for i := range 5 {
		commits = append(commits, app.Commit("small", fmt.Sprint(i)))
	}
	app.Git("push", admin+"/app.git", "main")
	// The database's pool of connections grows with use, and is bounded.
	descriptors := func() (count int) {
		open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.cmd.Process.Pid))
		for _, fd := range open {
			if target, _ := os.Readlink(fd); !strings.Contains(target, "packd.db") {
				count++
			}
		}
		return count
	}
	goroutinesBefore, descriptorsBefore := metric(t, admin, "packd_go_goroutines"), descriptors()

	for i := range 500 {
		target, request := s.URL+"/app.git/git-upload-pack", cloneRequest(commits[i%len(commits)])
		switch i % 4 {
		case 0: // leaves in the middle of its request
			hold(t, target, request, 5).Close()
		case 2: // leaves in the middle of the answer
			fetch := hold(t, target, request, 0)
			_, _ = fetch.Read(make([]byte, 1))
			fetch.Close()
		default:
			ask(t, "POST", target, request).expect(t, http.StatusOK, "PACK")
		}
	}
	awaitTrue(t, "descriptors and goroutines are as before", func() bool {
		return descriptors() <= descriptorsBefore && metric(t, admin, "packd_go_goroutines") <= goroutinesBefore
	})
}

func TestSIGTERMDrains(t *testing.T) {
	s, admin, app := limited(t, "[server]\ndrain_time = '10m'", 8<<10)
	idle := hold(t, s.URL+"/app.git/git-upload-pack", "0000", 0)
	idle.finish()
	push := hold(t, admin+"/app.git/git-receive-pack", createRequest(app, "refs/heads/topic"), 100)
	s.awaitQuarantine("app")
	s.signal(syscall.SIGTERM)
	awaitTrue(t, "the port is closed", func() bool { return !accepts(s.Addr) })
	push.finish().expect(t, http.StatusOK, "ok refs/heads/topic")
	awaitTrue(t, "the server has ended", s.ended)
}

func TestDrainIsBounded(t *testing.T) {
	s, admin, app := limited(t, "[server]\ndrain_time = '100ms'", 8<<10)
	hold(t, admin+"/app.git/git-receive-pack", createRequest(app, "refs/heads/topic"), 100)
	s.awaitQuarantine("app")
	if err := s.stop(); err != nil {
		t.Fatal(err)
	}
	s.awaitSound("app")
}
