package e2e

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/crypto/ssh"

	"packd/internal/nostr"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

const releasedDir = "testdata/released"

// fixtureURL is the server's name in stored events. Like the webhook's, it cannot hold a port that
// changes with each run, so clients and the server reach both through a proxy setting.
const fixtureURL = "http://git.packd.test"

const fixtureConfig = `[server]
url = "` + fixtureURL + `"

[grasp]
enabled = true

[push]
log_retention = "36500d"

[[rule]]
deny_paths = ["*.pem"]

[[webhook]]
url = "http://ci.packd.test/hook"
secret = "` + signingSecret + `"
refs = ["refs/tags/*"]
timeout = "2s"
`

var (
	nostrOwner = nostrtest.NewKey("owner")
	graspRepo  = nostrOwner.Npub() + "/app"
)

// fixtureFacts is what the release's users were given, and what it showed them.
type fixtureFacts struct {
	Tokens     map[string]string // by user, or by what is special about the token
	Repos      []string
	LastLock   int // the highest that was given out; it has been deleted since
	LastSerial int // the same for the push log
	Webhook    map[string]any
	Shown      map[string]any
}

// fixtureServer is an instance with the configuration and the users of the released fixtures.
type fixtureServer struct {
	*instance
	fixtureFacts
	t        *testing.T
	sshAddr  string
	sshDir   string
	cluster  *enginetest.Space
	postgres *enginetest.Link

	webhooksDown atomic.Bool
	webhooks     sync.Map // id to message
}

// newFixtureServer makes a node of the cluster, or a single machine if that is nil.
func newFixtureServer(t *testing.T, cluster *enginetest.Space) *fixtureServer {
	for _, program := range []string{"git-lfs", "ssh"} {
		gittest.Need(t, program)
	}
	s := &fixtureServer{t: t, sshAddr: gittest.FreeAddr(t), sshDir: t.TempDir()}
	receiver := httptest.NewServer(http.HandlerFunc(s.receiveWebhook))
	t.Cleanup(receiver.Close)
	s.instance = newInstance(t)
	s.Env = []string{"HTTP_PROXY=" + receiver.URL, "TZ=UTC"}
	if cluster != nil {
		linked, postgres, _ := cluster.Linked(t)
		s.cluster, s.postgres = &linked, postgres
		s.Env = append(s.Env, enginetest.Env()...)
	}
	s.writeSSHFiles()
	return s
}

func (s *fixtureServer) receiveWebhook(w http.ResponseWriter, r *http.Request) {
	var body any
	if json.NewDecoder(r.Body).Decode(&body) != nil {
		w.WriteHeader(http.StatusBadRequest) // the sender was killed
		return
	}
	id := r.Header.Get("Webhook-Id")
	s.webhooks.Store(id, map[string]any{"id": id, "body": body})
	if s.webhooksDown.Load() {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readText(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func decodeJSON[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.300q", err, text)
	}
	return value
}

// writeSSHFiles makes alice's key, which is the same on every run.
func (s *fixtureServer) writeSSHFiles() {
	seed := sha256.Sum256([]byte("alice"))
	key := ed25519.NewKeyFromSeed(seed[:])
	private, err := ssh.MarshalPrivateKey(key, "")
	must(s.t, err)
	public, err := ssh.NewPublicKey(key.Public())
	must(s.t, err)
	_, port, _ := net.SplitHostPort(s.sshAddr)
	putFile(s.t, s.sshKey(), string(pem.EncodeToMemory(private)), 0o600)
	putFile(s.t, s.sshKey()+".pub", strings.TrimSpace(string(ssh.MarshalAuthorizedKey(public)))+" alice@example.org\n", 0o644)
	putFile(s.t, filepath.Join(s.sshDir, "config"), fmt.Sprintf(sshConfig, port, s.sshDir), 0o600)
}

func (s *fixtureServer) sshKey() string { return filepath.Join(s.sshDir, "alice") }

func (s *fixtureServer) serve() {
	s.t.Helper()
	s.start("--ssh", s.sshAddr)
}

func (s *fixtureServer) halt() {
	s.t.Helper()
	must(s.t, s.stop())
	s.process = nil
}

// as returns a repository's URL with a login, or with none for "".
func (s *fixtureServer) as(user, repo string) string {
	target := url.URL{Scheme: "http", Host: s.Addr, Path: "/" + repo + ".git"}
	if user != "" {
		name, _, _ := strings.Cut(user, " ")
		target.User = url.UserPassword(name, s.Tokens[user])
	}
	return target.String()
}

// remote is the same under the server's own name, to which git-lfs must send the login too.
func (s *fixtureServer) remote(user, repo string) string {
	return strings.Replace(s.as(user, repo), s.Addr, strings.TrimPrefix(fixtureURL, "http://"), 1)
}

// client sets a directory up for Git over HTTP and SSH, with LFS and signed pushes.
func (s *fixtureServer) client(r *gittest.Repo) *gittest.Repo {
	r.Env = append(r.Env, "http_proxy="+s.URL, "GIT_SSH_COMMAND=ssh -F "+filepath.Join(s.sshDir, "config"))
	r.Git("lfs", "install", "--skip-repo")
	r.Git("config", "--global", "lfs.transfer.maxRetries", "1")
	r.Git("config", "--global", "gpg.format", "ssh")
	r.Git("config", "--global", "user.signingKey", s.sshKey())
	return r
}

func (s *fixtureServer) clone(remote string) *gittest.Repo {
	s.t.Helper()
	r := s.client(gittest.At(s.t, s.t.TempDir()))
	r.Git("clone", "--quiet", remote, ".")
	return r
}

// push expects success, and words in what Git prints.
func (s *fixtureServer) push(r *gittest.Repo, words string, args ...string) {
	s.t.Helper()
	if output, err := r.Try(append([]string{"push"}, args...)...); err != nil || !strings.Contains(output, words) {
		s.t.Fatalf("git push %v: want success with %q, got %v\n%s", args, words, err, output)
	}
}

func (s *fixtureServer) pushRefused(r *gittest.Repo, words string, args ...string) {
	s.t.Helper()
	if output, err := r.Try(append([]string{"push"}, args...)...); err == nil || !strings.Contains(output, words) {
		s.t.Fatalf("git push %v: want a refusal with %q, got %v\n%s", args, words, err, output)
	}
}

func (s *fixtureServer) lfs(user, repo, method, route, body string) reply {
	s.t.Helper()
	return ask(s.t, method, s.as(user, repo)+"/info/lfs/"+route, body, "Content-Type", "application/vnd.git-lfs+json")
}

func lfsID(content string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(content))) }

func (s *fixtureServer) upload(user, repo, content string) {
	s.t.Helper()
	s.lfs(user, repo, "PUT", fmt.Sprintf("objects/%s/%d", lfsID(content), len(content)), content).expect(s.t, http.StatusOK, "")
}

// lock returns the new lock's id.
func (s *fixtureServer) lock(user, repo, path string) int {
	s.t.Helper()
	answer := s.lfs(user, repo, "POST", "locks", fmt.Sprintf(`{"path":%q}`, path))
	answer.expect(s.t, http.StatusCreated, path)
	return decodeJSON[struct {
		Lock struct {
			ID int `json:",string"`
		}
	}](s.t, answer.body).Lock.ID
}

// lastSerial is that of the newest entry in the push log.
func (s *fixtureServer) lastSerial() int {
	s.t.Helper()
	return decodeJSON[[]struct{ Serial int }](s.t, s.packd("log", "--json", "-n", "1"))[0].Serial
}

func (s *fixtureServer) publish(event *nostr.Event) {
	s.t.Helper()
	relay := nostrtest.Dial(s.t, s.URL)
	defer func() { _ = relay.Socket.CloseNow() }()
	if verdict := relay.Publish(event); !verdict.OK {
		s.t.Fatalf("the relay refused an event of kind %d: %s", event.Kind, verdict.Message)
	}
}

// hostKey returns the key that the SSH server shows.
func (s *fixtureServer) hostKey() (shown string) {
	s.t.Helper()
	note := func(_ string, _ net.Addr, key ssh.PublicKey) error {
		shown = ssh.FingerprintSHA256(key)
		return io.EOF
	}
	_, err := ssh.Dial("tcp", s.sshAddr, &ssh.ClientConfig{HostKeyCallback: note})
	if shown == "" {
		s.t.Fatalf("the SSH server showed no key: %v", err)
	}
	return shown
}
