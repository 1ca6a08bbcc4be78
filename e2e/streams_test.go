package e2e

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/testkit/gittest"
)

// streamServer has the public repository app, and a way to call its services over SSH or git://
// that leaves every byte to the test.
type streamServer struct {
	*instance
	t         *testing.T
	admin     string
	app       *gittest.Repo
	transport string
	addr      string
	key       ssh.Signer
}

// overStreams runs a test on each of the two transports, with a file of the given size in app.
func overStreams(t *testing.T, toml string, fileSize int, test func(*testing.T, *streamServer)) {
	t.Parallel()
	for _, transport := range []string{"ssh", "git"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			s := &streamServer{instance: newInstance(t), t: t, app: gittest.Init(t), transport: transport, addr: gittest.FreeAddr(t)}
			s.key, _ = ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
			keyFile := filepath.Join(t.TempDir(), "key.pub")
			putFile(t, keyFile, string(ssh.MarshalAuthorizedKey(s.key.PublicKey())), 0o644)
			s.admin = s.login("root", "--admin", "--ssh-key", keyFile)
			s.app.Git("config", "core.compression", "0")
			s.app.Commit("file", noise(fileSize))
			s.packd("repo", "import", "app", s.app.Dir, "--public")
			s.packd("repo", "set", "app", "--git-push")
			s.configure(toml)
			s.start("--"+transport, s.addr)
			test(t, s)
		})
	}
}

// call starts a service and sends it some input. Closing the answer drops the connection.
func (s *streamServer) call(service, input string) io.ReadCloser {
	s.t.Helper()
	check := func(err error) {
		s.t.Helper()
		if err != nil {
			s.t.Fatal(err)
		}
	}
	conn, err := net.Dial("tcp", s.addr)
	check(err)
	s.t.Cleanup(func() { conn.Close() })
	check(conn.SetDeadline(time.Now().Add(2 * patience)))
	if s.transport == "git" {
		_, err = io.WriteString(conn, pkt("%s /app\x00", service)+input)
		check(err)
		return conn
	}
	// The server is the test's own child, on loopback.
	client, _, _, err := ssh.NewClientConn(conn, s.addr, &ssh.ClientConfig{
		Auth: []ssh.AuthMethod{ssh.PublicKeys(s.key)}, HostKeyCallback: ssh.InsecureIgnoreHostKey(),
	})
	check(err)
	channel, requests, err := client.OpenChannel("session", nil)
	check(err)
	go ssh.DiscardRequests(requests)
	_, err = channel.SendRequest("exec", false, ssh.Marshal(struct{ Line string }{service + " app"}))
	check(err)
	_, err = io.WriteString(channel, input)
	check(err)
	return struct {
		io.Reader
		io.Closer
	}{channel, conn}
}

func (s *streamServer) cloneRequest() string { return cloneRequest(s.app.Git("rev-parse", "HEAD")) }

func (s *streamServer) awaitLog(pattern string) {
	s.t.Helper()
	awaitTrue(s.t, "the log has "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(s.log()) })
}

func TestAbortedStreamsLeakNothing(t *testing.T) {
	fetches := 40
	if gittest.Long() {
		fetches = 500
	}
	overStreams(t, "", 256<<10, func(t *testing.T, s *streamServer) {
		descriptors := func() int { // of sockets; there are none to count where /proc is missing
			open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.cmd.Process.Pid))
			return len(slices.DeleteFunc(open, func(fd string) bool {
				target, _ := os.Readlink(fd)
				return !strings.HasPrefix(target, "socket:")
			}))
		}
		goroutines, sockets, request := metric(t, s.admin, "packd_go_goroutines"), descriptors(), s.cloneRequest()
		for i := range fetches {
			// A quarter leave in the middle of their request, and a quarter in the middle of the pack.
			sent, taken := []int{20, len(request), len(request), len(request)}[i%4], []int64{1, 1 << 30, 4 << 10, 1 << 30}[i%4]
			answer := s.call("git-upload-pack", request[:sent])
			if got, err := io.Copy(io.Discard, io.LimitReader(answer, taken)); err != nil || got < min(taken, 256<<10) {
				t.Fatalf("fetch %d got %d bytes: %v", i, got, err)
			}
			answer.Close()
		}
		// A few background jobs may have begun after the first count. A leak would leave one for each fetch of its kind.
		awaitTrue(t, "all is given back", func() bool {
			return descriptors() <= sockets && metric(t, s.admin, "packd_go_goroutines") < goroutines+fetches/4
		})
	})
}

func TestRefToAMissingObjectOverStreams(t *testing.T) {
	overStreams(t, "", 1, func(t *testing.T, s *streamServer) {
		command := pkt("%s %s refs/heads/topic\x00report-status\n", noCommit, strings.Repeat("1", 40))
		answer, _ := io.ReadAll(s.call("git-receive-pack", command+"0000"+string(s.app.Pipe(nil, "pack-objects", "--stdout"))))
		if !strings.Contains(string(answer), "ng refs/heads/topic missing necessary objects") {
			t.Errorf("got %q", answer)
		}
	})
}

func TestClientThatStopsReadingIsCutOff(t *testing.T) {
	overStreams(t, "[limits]\nidle_time = '3s'", stallSize, func(_ *testing.T, s *streamServer) {
		s.call("git-upload-pack", s.cloneRequest())
		s.awaitLog("service=upload-pack .*limits.idle_time")
	})
}

func TestSlowCloneOverStreams(t *testing.T) {
	if !gittest.Long() {
		t.Skip("takes over a minute; set PACKD_LONG=1")
	}
	overStreams(t, "[limits]\nidle_time = '45s'", stallSize, func(t *testing.T, s *streamServer) {
		answer, err := io.ReadAll(slowReader{s.call("git-upload-pack", s.cloneRequest()), 65 * time.Second / stallSize})
		if err != nil || len(answer) < stallSize || !strings.HasSuffix(string(answer), "0000") {
			t.Errorf("got %d bytes: %v", len(answer), err)
		}
	})
}

func TestDrainOfStreamsIsBounded(t *testing.T) {
	overStreams(t, "[server]\ndrain_time = '100ms'", 8<<10, func(t *testing.T, s *streamServer) {
		push := createRequest(s.app, "refs/heads/topic")
		answer := s.call("git-receive-pack", push[:len(push)-100])
		defer answer.Close()
		s.awaitQuarantine("app")
		if err := s.stop(); err != nil || strings.Contains(s.log(), "did not stop") {
			t.Fatalf("%v\n%s", err, s.log())
		}
		s.awaitSound("app")
	})
}
