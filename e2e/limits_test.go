package e2e

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

const advertiseApp = "/app.git/info/refs?service=git-upload-pack"

// limited starts a server with some [limits], and pushes a public repository app with one file.
func limited(t *testing.T, limits string, fileSize int) (s *instance, admin string, app *gittest.Repo) {
	t.Parallel()
	s = newInstance(t)
	admin, app = s.login("root", "--admin"), gittest.Init(t)
	app.Git("config", "core.compression", "0")
	app.Commit("file", noise(fileSize))
	s.packd("repo", "import", "app", app.Dir, "--public")
	s.configure("[limits]\n" + limits)
	s.start()
	return s, admin, app
}

// stallSize is more than the buffers of a loopback connection hold.
const stallSize = 12 << 20

func TestConnectionLimit(t *testing.T) {
	s, admin, _ := limited(t, "connections = 2", 1)
	var open []io.Closer
	awaitTrue(t, "two connections are admitted", func() bool {
		if held := hold(t, admin+"/app.git/git-upload-pack", "0000", 0); held.finish().StatusCode == http.StatusOK {
			open = append(open, held)
		}
		return len(open) == 2
	})
	refusal := ask(t, "GET", s.URL+advertiseApp, "")
	refusal.expect(t, http.StatusServiceUnavailable, "limits.connections")
	if refusal.Header.Get("Retry-After") == "" {
		t.Error("no Retry-After")
	}
	open[0].Close()
	awaitTrue(t, "there is room again", func() bool { return ask(t, "GET", s.URL+advertiseApp, "").StatusCode == http.StatusOK })
}

func TestExpensiveRequestsQueueAndThenAreRefused(t *testing.T) {
	s, admin, app := limited(t, "expensive_requests = 1\nexpensive_queue = 1", 2<<20)
	var running *heldRequest
	release := s.holdInHook(t, "app", "exit 0", func() {
		running = hold(t, admin+"/app.git/git-receive-pack", createRequest(app, "refs/heads/held"), 0)
	})
	waiting := hold(t, admin+"/app.git/git-upload-pack", cloneRequest(app.Git("rev-parse", "HEAD")), 0)
	awaitTrue(t, "the clone waits", func() bool { return metric(t, admin, "packd_expensive_requests_waiting") == 1 })

	refusal := ask(t, "POST", s.URL+"/app.git/git-upload-pack", cloneRequest(app.Git("rev-parse", "HEAD:file")))
	refusal.expect(t, http.StatusServiceUnavailable, "limits.expensive_queue")
	if refusal.Header.Get("Retry-After") == "" {
		t.Error("no Retry-After")
	}
	ask(t, "POST", admin+"/app.git/git-receive-pack", createRequest(app, "refs/heads/other")).expect(t, http.StatusOK, "limits.expensive_queue")
	for _, command := range [][]string{
		{"-c", "protocol.version=0", "clone", "--depth=1", s.URL + "/app.git", t.TempDir()},
		{"-c", "protocol.version=2", "clone", "--depth=1", s.URL + "/app.git", t.TempDir()},
	} {
		output, _ := app.Try(command...)
		mustContain(t, output, "the server is busy, try again shortly: the number of waiting requests exceeds the limit of 1")
	}
	if refused := metric(t, admin, `packd_limit_refusals_total{limit="expensive_queue"}`); refused != 4 {
		t.Errorf("%v refusals were counted", refused)
	}

	// Cheap requests pass the queue.
	app.Commit("small", "1")
	app.Git("push", admin+"/app.git", "main")
	app.Git("ls-remote", s.URL+"/app.git")

	release()
	running.finish().expect(t, http.StatusOK, "ok refs/heads/held")
	waiting.finish().expect(t, http.StatusOK, "PACK")
	s.awaitSound("app")
}

func TestFailedLoginsAreLimitedByRealAddress(t *testing.T) {
	for name, proxies := range map[string]string{"trusted proxy": `["127.0.0.0/8"]`, "no proxy": "[]"} {
		t.Run(name, func(t *testing.T) {
			s, admin, _ := limited(t, "failed_logins = 2\n[server]\ntrusted_proxies = "+proxies, 1)
			from := func(forwarded, login string) reply {
				return ask(t, "GET", login+advertiseApp, "", "X-Forwarded-For", forwarded)
			}
			wrong := "http://root:wrong@" + s.Addr
			for range 2 {
				from("192.0.2.1", wrong).expect(t, http.StatusUnauthorized, "wrong")
			}
			refusal := from("192.0.2.7, 192.0.2.1", wrong) // the first entry is the client's own claim
			refusal.expect(t, http.StatusTooManyRequests, "limits.failed_logins")
			if refusal.Header.Get("Retry-After") == "" {
				t.Error("no Retry-After")
			}
			from("192.0.2.1", s.URL).expect(t, http.StatusOK, "refs/heads/main")
			from("192.0.2.1", admin).expect(t, http.StatusOK, "refs/heads/main")
			if other := from("192.0.2.2", wrong); (other.StatusCode == http.StatusUnauthorized) != (name == "trusted proxy") {
				t.Errorf("another forwarded address got %v", other)
			}
		})
	}
}

func TestGzipBombs(t *testing.T) {
	s, admin, app := limited(t, "request_size = '64 KiB'", 1)
	post := func(service, head, repeated string) reply {
		var bomb bytes.Buffer
		w := gzip.NewWriter(&bomb)
		_, _ = io.WriteString(w, head+strings.Repeat(repeated, (4<<20)/len(repeated)))
		w.Close()
		return ask(t, "POST", admin+"/app.git/"+service, bomb.String(), "Content-Encoding", "gzip")
	}
	head := app.Git("rev-parse", "HEAD")
	post("git-upload-pack", "", pkt("want %s\n", head)).expect(t, http.StatusOK, "limits.request_size")

	// A pack of one blob whose deflate stream is an endless run of empty blocks.
	command := pkt("%s %s refs/heads/new\x00report-status\n", noCommit, head) + "0000"
	post("git-receive-pack", command+"PACK\x00\x00\x00\x02\x00\x00\x00\x01\x31\x78\x01", "\x00\x00\x00\xff\xff").expect(t, http.StatusOK, "limits.request_size")
	s.awaitSound("app")
}

func TestIdleClientsAreCutOff(t *testing.T) {
	s, admin, app := limited(t, "idle_time = '2s'", stallSize)
	small := gittest.Init(t)
	small.Commit("file", noise(8<<10))
	push := createRequest(small, "refs/heads/new")

	silent := dialServer(t, s.Addr)
	stalled := hold(t, admin+"/app.git/git-receive-pack", push, 100)
	deaf := hold(t, s.URL+"/app.git/git-upload-pack", cloneRequest(app.Git("rev-parse", "HEAD")), 0)
	trickling := hold(t, admin+"/app.git/git-receive-pack", push, 4<<10)
	go func() {
		for i := range 1000 {
			time.Sleep(100 * time.Millisecond)
			if _, err := trickling.Write(trickling.unsent[i : i+1]); err != nil {
				return
			}
		}
	}()

	if _, err := io.ReadAll(silent); err != nil {
		t.Errorf("a connection with no request was kept: %v", err)
	}
	readReply(t, stalled).expect(t, http.StatusOK, "limits.idle_time")
	awaitTrue(t, "all three are cut off", func() bool { return strings.Count(s.log(), "limits.idle_time") >= 3 })
	if got := len(readReply(t, deaf).body); got >= stallSize {
		t.Errorf("a client that did not read got all %d bytes", got)
	}
	s.awaitSound("app")
}

func TestLimitsFollowAReload(t *testing.T) {
	s, admin, app := limited(t, "push_size = '1 KiB'", 8<<10)
	push := createRequest(app, "refs/heads/copy")
	ask(t, "POST", admin+"/app.git/git-receive-pack", push).expect(t, http.StatusOK, "limits.push_size")
	s.configure("[limits]\npush_size = '1 MiB'")
	if !s.reload() {
		t.Fatal("the server did not reload")
	}
	ask(t, "POST", admin+"/app.git/git-receive-pack", push).expect(t, http.StatusOK, "ok refs/heads/copy")
}

func TestAnonymousConnectionsGiveWay(t *testing.T) {
	s, admin, app := limited(t, "connections = 300", 1)
	for range 400 {
		dialServer(t, strings.TrimPrefix(s.URL, "http://"))
	}
	app.Commit("small", "1")
	app.Git("push", admin+"/app.git", "main")
	if displaced := metric(t, admin, "packd_connections_displaced_total"); displaced < 101 {
		t.Errorf("%d connections gave way", displaced)
	}
}

func TestStalledClientsHoldNoSlotAndLoseTheirMemory(t *testing.T) {
	s, admin, app := limited(t, "expensive_requests = 2\nmemory = '64 MiB'", stallSize)
	for i := range 40 {
		path := []string{"/app/-/raw/main/file", "/app/-/archive/main.tar", "/app/-/archive/main.zip"}[i%3]
		holdRequest(t, gitRequest(t, "GET", s.URL+path, ""), 0)
		hold(t, s.URL+"/app.git/git-upload-pack", cloneRequest(app.Git("rev-parse", "HEAD")), 0)
	}
	awaitTrue(t, "requests wait for memory", func() bool { return metric(t, admin, "packd_memory_requests_waiting") > 0 })
	hold(t, admin+"/app.git/git-upload-pack", cloneRequest(app.Git("rev-parse", "HEAD:file")), 0).finish().expect(t, http.StatusOK, "PACK")
	app.Commit("large", noise(2<<20))
	app.Git("push", admin+"/app.git", "main")
	awaitTrue(t, "a stalled request is cut off", func() bool {
		return strings.Contains(ask(t, "GET", admin+"/metrics", "").body, `packd_limit_refusals_total{limit="memory"}`)
	})
}

func TestMemoryIsGosSoftLimit(t *testing.T) {
	s, admin, _ := limited(t, "memory = '96 MiB'", 1)
	expect := func(softLimit int) {
		t.Helper()
		if got := metric(t, admin, "packd_go_gc_gomemlimit_bytes"); got != softLimit {
			t.Errorf("with %q the soft limit is %d, want %d", s.Env, got, softLimit)
		}
		if got := metric(t, admin, "packd_memory_budget_bytes"); got != 48<<20 {
			t.Errorf("with %q requests may reserve %d", s.Env, got)
		}
	}
	expect(96 << 20)
	s.crash()
	s.Env = []string{"GOMEMLIMIT=200MiB"}
	s.start()
	expect(200 << 20)
}

func TestAPushThatIsCutOffForItsMemoryReadsWhy(t *testing.T) {
	s, admin, app := limited(t, "memory = '64 MiB'", 1)
	commands := pkt("%s %s refs/heads/a\x00report-status\n", noCommit, app.Git("rev-parse", "HEAD"))
	commands += strings.Repeat(pkt("%s %s refs/heads/b\n", noCommit, noCommit), 15_000) + "0000"
	stalled := hold(t, admin+"/app.git/git-receive-pack", commands, 4)
	awaitTrue(t, "the push holds half", func() bool { return metric(t, admin, "packd_memory_reserved_bytes") > 15<<20 })
	ask(t, "POST", s.login("other", "--admin")+"/app.git/git-receive-pack", commands).expect(t, http.StatusOK, "refs/heads/a")
	readReply(t, stalled).expect(t, http.StatusOK, "while this request waited for its client")
}
