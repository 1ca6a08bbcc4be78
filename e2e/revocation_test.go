package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"packd/internal/testkit/gittest"
)

const accessChanged = "has changed since you connected"

// revocation is a way in which a user who may write loses that right.
type revocation struct {
	name    string
	admin   bool   // the right comes from that, and not from a grant
	command string // with {user}, {token} and {key}; empty if the right stays
}

var revocations = []revocation{
	{name: "unchanged"},
	{name: "token", command: "user token revoke {token}"},
	{name: "key", command: "user key remove {key}"},
	{name: "user", command: "user remove {user}"},
	{name: "admin", admin: true, command: "user remove {user}"},
	{name: "demoted", admin: true, command: "user set {user} --no-admin"},
}

// stops reports whether the revocation concerns a login over a transport.
func (r revocation) stops(transport string) bool {
	return r.command != "" && r.name != map[string]string{"http": "key", "ssh": "token"}[transport]
}

// writer is a user who is about to lose access.
type writer struct {
	name, url string
	key       ssh.Signer
	revoke    []string // the arguments of packd
}

// enrolWriter adds a user who may write to team/app.
func enrolWriter(s *instance, name string, r revocation) writer {
	key, keyFile := keyNamed(name), filepath.Join(s.t.TempDir(), "key.pub")
	putFile(s.t, keyFile, string(ssh.MarshalAuthorizedKey(key.PublicKey())), 0o600)
	token := s.packd("user", "add", name, "--ssh-key", keyFile, fmt.Sprint("--admin=", r.admin))
	if !r.admin {
		s.packd("repo", "grant", "team/app", name, "write")
	}
	command := strings.NewReplacer("{user}", name, "{token}", token, "{key}", ssh.FingerprintSHA256(key.PublicKey())).Replace(r.command)
	return writer{name, "http://oauth2:" + token + "@" + s.Addr, key, strings.Fields(command)}
}

func (w writer) loseAccess(s *instance) {
	if len(w.revoke) > 0 {
		s.packd(w.revoke...)
	}
}

func revocationServer(t *testing.T) (s *instance, sshAddr string, app *gittest.Repo) {
	t.Parallel()
	s, sshAddr, app = newInstance(t), gittest.FreeAddr(t), gittest.Init(t)
	s.login("root", "--admin")
	s.packd("repo", "create", "team/app")
	s.start("--ssh", sshAddr)
	app.Commit("file", noise(4096))
	return s, sshAddr, app
}

// expectPush checks a push's report, and that its branch exists only if it was not to be stopped.
func expectPush(s *instance, path, branch, report string, stopped bool) {
	s.t.Helper()
	_, err := os.Stat(s.repoDir(path))
	landed := err == nil && gittest.At(s.t, s.repoDir(path)).Git("for-each-ref", "refs/heads/"+branch) != ""
	if landed == stopped || strings.Contains(report, accessChanged) != stopped {
		s.t.Errorf("%s in %s: landed is %v, and the report is %q", branch, path, landed, report)
	}
}

func TestRevocationStopsAPushThatIsArriving(t *testing.T) {
	s, _, app := revocationServer(t)
	for _, r := range revocations {
		w := enrolWriter(s, r.name, r)
		push := hold(t, w.url+"/team/app.git/git-receive-pack", createRequest(app, "refs/heads/"+w.name), 100)
		s.awaitQuarantine("team/app")
		w.loseAccess(s)
		expectPush(s, "team/app", w.name, push.finish().body, r.stops("http"))
		s.awaitSound("team/app")
	}
}

// The hook itself takes the access away, so all of the push has arrived by then.
func TestRevocationStopsAPushThatIsBeingJudged(t *testing.T) {
	s, sshAddr, app := revocationServer(t)
	for _, hook := range []string{"pre-receive", "update"} {
		program := filepath.Join(s.repoDir("team/app"), "hooks", hook)
		for _, transport := range []string{"http", "ssh"} {
			for _, r := range revocations {
				w := enrolWriter(s, hook+"-"+transport+"-"+r.name, r)
				script := "#!/bin/sh\n"
				if len(w.revoke) > 0 {
					script += fmt.Sprintf("exec '%s' %s --data '%s'\n", binary(t), strings.Join(w.revoke, " "), s.Data)
				}
				putFile(t, program, script, 0o755)
				request := createRequest(app, "refs/heads/"+w.name)
				var report string
				if transport == "ssh" {
					report = openSession(t, sshAddr, w.key, "git-receive-pack 'team/app'")([]byte(request))
				} else {
					report = ask(t, "POST", w.url+"/team/app.git/git-receive-pack", request).body
				}
				expectPush(s, "team/app", w.name, report, r.stops(transport))
			}
		}
		must(t, os.Remove(program))
	}
	s.awaitSound("team/app")
}

// A first push makes its sender the repository's admin, which must not stand in for the lost right to create it.
func TestAFormerAdminCreatesNoRepository(t *testing.T) {
	s, sshAddr, app := revocationServer(t)
	demotion := revocation{admin: true, command: "user set {user} --no-admin"}

	w := enrolWriter(s, "alice", demotion)
	push := hold(t, w.url+"/team/new.git/git-receive-pack", createRequest(app, "refs/heads/main"), 100)
	s.awaitQuarantine("team/new")
	w.loseAccess(s)
	push.finish().expect(t, http.StatusOK, accessChanged)

	w = enrolWriter(s, "bob", demotion)
	send := openSession(t, sshAddr, w.key, "git-receive-pack 'team/other'")
	w.loseAccess(s)
	send([]byte(createRequest(app, "refs/heads/main")))

	if listed := s.packd("repo", "list"); strings.Contains(listed, "team/new") || strings.Contains(listed, "team/other") {
		t.Errorf("the repositories are:\n%s", listed)
	}
}

func TestRevocationStopsLFSUploadsAndTickets(t *testing.T) {
	s, _, _ := revocationServer(t)
	const lfs = "/team/app.git/info/lfs/"
	for _, r := range revocations {
		w := enrolWriter(s, r.name, r)
		content := "uploaded by " + w.name
		batch := fmt.Sprintf(`{"operation": "upload", "objects": [{"oid": %q, "size": %d}]}`, lfsID(content), len(content))
		answer := ask(t, "POST", w.url+lfs+"objects/batch", batch, "Content-Type", "application/vnd.git-lfs+json")
		link := decodeJSON[struct {
			Objects []struct {
				Actions map[string]struct {
					Href   string
					Header map[string]string
				}
			}
		}](t, answer.body).Objects[0].Actions["upload"]

		upload := holdRequest(t, gitRequest(t, "PUT", link.Href, content, "Authorization", link.Header["Authorization"]), 5)
		awaitTrue(t, "the upload has begun", func() bool {
			incoming, _ := os.ReadDir(filepath.Join(s.Data, "lfs", "incoming"))
			return len(incoming) > 0
		})
		w.loseAccess(s)
		if got := upload.finish(); strings.Contains(got.body, accessChanged) != r.stops("http") {
			t.Errorf("%s: the upload got %v", r.name, got)
		}
		if got := ask(t, "GET", s.URL+lfs+"locks", "", "Authorization", link.Header["Authorization"]); (got.StatusCode != http.StatusOK) != r.stops("http") {
			t.Errorf("%s: the ticket got %v", r.name, got)
		}
		reader := s.login("reader-"+r.name, "--admin")
		if got := ask(t, "GET", reader+lfs+"objects/"+lfsID(content), ""); (got.StatusCode == http.StatusNotFound) != r.stops("http") {
			t.Errorf("%s: the download got %v", r.name, got)
		}
	}
}
