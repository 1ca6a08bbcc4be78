package e2e

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

var noCommit = strings.Repeat("0", 40)

func pkt(format string, args ...any) string {
	line := fmt.Sprintf(format, args...)
	return fmt.Sprintf("%04x%s", len(line)+4, line)
}

// cloneRequest asks, in version 0, for all that a commit reaches.
func cloneRequest(commit string) string {
	return pkt("want %s side-band-64k ofs-delta\n", commit) + "0000" + pkt("done\n")
}

// createRequest makes a ref at a checkout's HEAD, and brings all its history.
func createRequest(app *gittest.Repo, ref string) string {
	command := pkt("%s %s %s\x00report-status side-band-64k\n", noCommit, app.Git("rev-parse", "HEAD"), ref)
	return command + "0000" + string(app.Pipe([]byte("HEAD\n"), "pack-objects", "--revs", "--stdout"))
}

// noise is incompressible.
func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 16)}).Read(data)
	return string(data)
}

type reply struct {
	*http.Response
	body string
}

func (r reply) String() string { return fmt.Sprintf("%s %.300q", r.Status, r.body) }

// expect ends the test unless the reply has a status, and text in its body.
func (r reply) expect(t testing.TB, status int, text string) {
	t.Helper()
	if r.StatusCode != status || !strings.Contains(r.body, text) {
		t.Fatalf("got %v, want %d with %q", r, status, text)
	}
}

// gitRequest has the content type that the URL's service wants. Headers are name, value, ...
func gitRequest(t testing.TB, method, target, body string, headers ...string) *http.Request {
	t.Helper()
	request, err := http.NewRequest(method, target, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	if service := filepath.Base(request.URL.Path); strings.HasPrefix(service, "git-") {
		request.Header.Set("Content-Type", "application/x-"+service+"-request")
	}
	for ; len(headers) > 0; headers = headers[2:] {
		request.Header.Set(headers[0], headers[1])
	}
	return request
}

func ask(t testing.TB, method, target, body string, headers ...string) reply {
	t.Helper()
	response, err := plainClient.Do(gitRequest(t, method, target, body, headers...))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return reply{response, string(text)}
}

// heldRequest is a POST that the test sends and reads at its own pace.
type heldRequest struct {
	net.Conn
	t      testing.TB
	unsent []byte
}

func dialServer(t testing.TB, addr string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(2 * patience))
	_ = conn.(*net.TCPConn).SetReadBuffer(64 << 10) // so that not reading soon stalls the server
	return conn
}

// hold sends all of a POST but its last bytes.
func hold(t testing.TB, target, body string, keep int) *heldRequest {
	t.Helper()
	return holdRequest(t, gitRequest(t, "POST", target, body), keep)
}

func holdRequest(t testing.TB, request *http.Request, keep int) *heldRequest {
	t.Helper()
	if password, ok := request.URL.User.Password(); ok {
		request.SetBasicAuth(request.URL.User.Username(), password)
	}
	var wire bytes.Buffer
	if err := request.Write(&wire); err != nil {
		t.Fatal(err)
	}
	held := &heldRequest{Conn: dialServer(t, request.URL.Host), t: t, unsent: wire.Bytes()}
	held.send(wire.Len() - keep)
	return held
}

func (h *heldRequest) send(count int) {
	h.t.Helper()
	if _, err := h.Write(h.unsent[:count]); err != nil {
		h.t.Fatal(err)
	}
	h.unsent = h.unsent[count:]
}

func (h *heldRequest) finish() reply {
	h.t.Helper()
	h.send(len(h.unsent))
	return readReply(h.t, h)
}

// readReply returns as much of the body as arrives.
func readReply(t testing.TB, conn io.Reader) reply {
	t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return reply{response, string(text)}
}

// metric reads one unlabelled number, with an admin's URL.
func metric(t testing.TB, admin, name string) int {
	t.Helper()
	match := regexp.MustCompile(`(?m)^` + name + ` (\S+)$`).FindStringSubmatch(ask(t, "GET", admin+"/metrics", "").body)
	if match == nil {
		t.Fatalf("there is no metric %s", name)
	}
	value, _ := strconv.ParseFloat(match[1], 64)
	return int(value)
}

func awaitTrue(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !eventually(done) {
		t.Fatalf("gave up waiting until %s", what)
	}
}

func (s *instance) awaitQuarantine(path string) {
	s.t.Helper()
	awaitTrue(s.t, "the push is in quarantine", func() bool { return strings.Contains(debris(s.repoDir(path)), "tmp_objdir") })
}

// awaitSound waits for quarantines and locks to go, and runs git fsck.
func (s *instance) awaitSound(path string) {
	s.t.Helper()
	awaitTrue(s.t, "no quarantine or lock is left", func() bool { return debris(s.repoDir(path)) == "" })
	gittest.At(s.t, s.repoDir(path)).Fsck()
}

func putFile(t testing.TB, path, content string, mode os.FileMode) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), mode); err != nil {
		t.Fatal(err)
	}
}

// rebase moves a URL's login to another server.
func rebase(login, base string) string {
	from, _ := url.Parse(login)
	to, _ := url.Parse(base)
	to.User = from.User
	return to.String()
}
