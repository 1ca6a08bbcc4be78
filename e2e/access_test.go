package e2e

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/perm"
	"packd/internal/testkit/gittest"
)

const guardedText = "the guarded text"

// visitor is one way of being, or not being, logged in.
type visitor struct {
	name     string
	role     perm.Role // in both repositories
	loggedIn bool
	rejected bool // has credentials that are no good
	token    string
	key      ssh.Signer
}

// door is one route or service on one transport. It is open if its answer matches proof.
type door struct {
	name      string
	transport string
	need      perm.Role
	proof     string
	creates   bool // an admin may use it on a missing repository
	knock     func(v visitor, path string) string
}

func (d door) opensFor(v visitor, repo string) bool {
	if d.transport == "git" {
		v = visitor{}
	}
	role := v.role
	switch {
	case v.rejected, d.transport == "ssh" && !v.loggedIn:
		return false
	case repo == "missing":
		return d.creates && role == perm.Admin
	case repo == "public":
		role = max(role, perm.Read)
	}
	return role >= d.need
}

// accessWorld is a server with a public and a private repository of the same content.
type accessWorld struct {
	*instance
	ssh, git string
	app      *gittest.Repo
	head     string
	visitors []visitor
	serial   int
}

func newAccessWorld(t *testing.T) *accessWorld {
	w := &accessWorld{instance: newInstance(t), ssh: gittest.FreeAddr(t), git: gittest.FreeAddr(t), app: gittest.Init(t)}
	w.head = w.app.Commit("guarded-file", guardedText)
	w.packd("repo", "import", "team/public", w.app.Dir, "--public")
	w.packd("repo", "import", "team/private", w.app.Dir)
	w.configure("[limits]\nfailed_logins = 100000")
	w.start("--ssh", w.ssh, "--git", w.git)
	w.visitors = []visitor{
		{name: "anonymous"},
		{name: "wrong", rejected: true, token: "packd_" + noCommit, key: keyNamed("wrong")},
		w.enrol(visitor{name: "revoked", rejected: true, role: perm.Admin}),
		w.enrol(visitor{name: "outsider", loggedIn: true}),
		w.enrol(visitor{name: "reader", loggedIn: true, role: perm.Read}),
		w.enrol(visitor{name: "writer", loggedIn: true, role: perm.Write}),
		w.enrol(visitor{name: "boss", loggedIn: true, role: perm.Admin}),
	}
	return w
}

func keyNamed(name string) ssh.Signer {
	seed := sha256.Sum256([]byte(name))
	signer, _ := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(seed[:]))
	return signer
}

func (w *accessWorld) enrol(v visitor) visitor {
	v.key = keyNamed(v.name)
	keyFile := filepath.Join(w.t.TempDir(), "key.pub")
	putFile(w.t, keyFile, string(ssh.MarshalAuthorizedKey(v.key.PublicKey())), 0o600)
	v.token = w.packd("user", "add", v.name, "--ssh-key", keyFile, fmt.Sprint("--admin=", v.role == perm.Admin))
	if v.role == perm.Read || v.role == perm.Write {
		w.packd("repo", "grant", "team/public", v.name, v.role.String())
		w.packd("repo", "grant", "team/private", v.name, v.role.String())
	}
	if v.rejected {
		ask(w.t, "GET", w.urlFor(v)+"/team/private/info/refs?service=git-upload-pack", "").expect(w.t, http.StatusOK, w.head)
		w.packd("user", "token", "revoke", v.token)
		w.packd("user", "key", "remove", ssh.FingerprintSHA256(v.key.PublicKey()))
	}
	return v
}

func (w *accessWorld) urlFor(v visitor) string {
	if v.token == "" {
		return w.URL
	}
	return "http://" + v.name + ":" + v.token + "@" + w.Addr
}

// fill makes each request's ref, or locked file, a new one.
func (w *accessWorld) fill(request string) string {
	w.serial++
	return strings.ReplaceAll(request, "@@@@", fmt.Sprintf("%04d", w.serial))
}

func (w *accessWorld) overHTTP(need perm.Role, method, route, body, proof string, headers ...string) door {
	return door{name: method + " " + route + fmt.Sprint(headers), transport: "http", need: need, proof: proof, knock: func(v visitor, path string) string {
		got := ask(w.t, method, w.urlFor(v)+"/"+path+route, w.fill(body), headers...)
		for _, varying := range []string{"Date", "X-Request-Id", "Content-Length"} {
			got.Header.Del(varying)
		}
		return fmt.Sprintln(got.Status, got.Header) + got.body
	}}
}

func (w *accessWorld) overSSH(need perm.Role, command, input, proof string) door {
	return door{name: command, transport: "ssh", need: need, proof: proof, knock: func(v visitor, path string) string {
		config := &ssh.ClientConfig{User: "git", HostKeyCallback: ssh.InsecureIgnoreHostKey()}
		if v.key != nil {
			config.Auth = []ssh.AuthMethod{ssh.PublicKeys(v.key)}
		}
		client, err := ssh.Dial("tcp", w.ssh, config)
		if err != nil {
			return err.Error()
		}
		defer client.Close()
		session, err := client.NewSession()
		if err != nil {
			w.t.Fatal(err)
		}
		session.Stdin = strings.NewReader(w.fill(input))
		output, _ := session.CombinedOutput(fmt.Sprintf(command, path))
		return string(output)
	}}
}

func (w *accessWorld) overGit(need perm.Role, service, input, proof string) door {
	return door{name: service, transport: "git", need: need, proof: proof, knock: func(_ visitor, path string) string {
		conn := dialServer(w.t, w.git)
		defer conn.Close()
		_, _ = io.WriteString(conn, pkt("%s /%s\x00host=localhost\x00", service, path)+w.fill(input))
		_ = conn.(*net.TCPConn).CloseWrite()
		output, _ := io.ReadAll(conn)
		return string(output)
	}}
}

func creating(d door) door {
	d.creates = true
	return d
}

func (w *accessWorld) doors() []door {
	const read, write, landed, fine = perm.Read, perm.Write, "ok refs/heads/push", "^200 OK"
	clone, push := cloneRequest(w.head), createRequest(w.app, "refs/heads/push@@@@")
	archive := pkt("argument main\n") + "0000"
	v2 := []string{"Git-Protocol", "version=2"}
	json := []string{"Content-Type", "application/vnd.git-lfs+json"}
	const lfs = ".git/info/lfs/"
	oid := fmt.Sprintf("%x", sha256.Sum256([]byte(guardedText)))
	batch := func(operation string) string {
		return fmt.Sprintf(`{"operation": %q, "objects": [{"oid": %q, "size": %d}]}`, operation, oid, len(guardedText))
	}
	return []door{
		w.overHTTP(read, "GET", ".git/info/refs?service=git-upload-pack", "", w.head),
		w.overHTTP(read, "GET", ".git/info/refs?service=git-upload-pack", "", "ls-refs", v2...),
		w.overHTTP(read, "HEAD", "/info/refs?service=git-upload-pack", "", fine),
		w.overHTTP(read, "GET", ".git/info/refs?service=git-upload-archive", "", "version 2", v2...),
		w.overHTTP(read, "POST", ".git/git-upload-pack", clone, "PACK"),
		w.overHTTP(read, "POST", ".git/git-upload-pack", pkt("command=ls-refs\n")+"0000", w.head, v2...),
		w.overHTTP(read, "POST", ".git/git-upload-pack", pkt("command=fetch\n")+"0001"+pkt("want %s\n", w.head)+pkt("done\n")+"0000", "PACK", v2...),
		w.overHTTP(read, "POST", ".git/git-upload-archive", archive, guardedText, v2...),
		creating(w.overHTTP(write, "GET", ".git/info/refs?service=git-receive-pack", "", "report-status")),
		creating(w.overHTTP(write, "POST", ".git/git-receive-pack", push, landed)),

		w.overSSH(read, "git-upload-pack '%s'", clone, "PACK"),
		w.overSSH(read, "git-upload-archive '/%s.git'", archive, guardedText),
		creating(w.overSSH(write, "git-receive-pack '%s'", push, landed)),
		w.overSSH(read, "git-lfs-authenticate %s download", "", "href"),
		creating(w.overSSH(write, "git-lfs-authenticate %s upload", "", "href")),

		w.overGit(read, "git-upload-pack", clone, "PACK"),
		w.overGit(read, "git-upload-archive", archive, guardedText),
		w.overGit(write, "git-receive-pack", push, landed),

		creating(w.overHTTP(write, "POST", lfs+"objects/batch", batch("upload"), fine, json...)),
		w.overHTTP(write, "PUT", fmt.Sprint(lfs, "objects/", oid, "/", len(guardedText)), guardedText, fine),
		w.overHTTP(read, "POST", lfs+"objects/batch", batch("download"), `"download"`, json...),
		w.overHTTP(read, "GET", lfs+"objects/"+oid, "", guardedText),
		w.overHTTP(write, "POST", lfs+"locks", `{"path": "file@@@@"}`, "^201", json...),
		w.overHTTP(read, "GET", lfs+"locks", "", `"locks"`),
		creating(w.overHTTP(write, "POST", lfs+"locks/verify", "{}", `"ours"`, json...)),
		w.overHTTP(write, "POST", lfs+"locks/999999/unlock", "{}", "no such lock", json...),

		w.overHTTP(read, "GET", "", "", "guarded-file"),
		w.overHTTP(read, "GET", "/-/tree/main/guarded-file", "", guardedText),
		w.overHTTP(read, "GET", "/-/raw/main/guarded-file", "", guardedText),
		w.overHTTP(read, "GET", "/-/log/main", "", "Write guarded-file"),
		w.overHTTP(read, "GET", "/-/commit/"+w.head, "", guardedText),
		w.overHTTP(read, "GET", "/-/refs", "", fine),
		w.overHTTP(read, "GET", "/-/archive/main.tar", "", guardedText),
		w.overHTTP(write, "GET", "/-/pushes", "", fine),
		{name: "the list of repositories", transport: "http", need: read, proof: "listed", knock: func(v visitor, path string) string {
			return map[bool]string{true: "listed"}[strings.Contains(ask(w.t, "GET", w.urlFor(v)+"/", "").body, `"/`+path+`"`)]
		}},
	}
}

var varyingText = regexp.MustCompile(`request [0-9a-f]{16}|"request_id":"\w+"|private|missing`)

// TestAccess knocks on every door, as every kind of visitor, for every kind of repository.
func TestAccess(t *testing.T) {
	t.Parallel()
	w := newAccessWorld(t)
	pushes := 0
	for _, d := range w.doors() {
		for _, v := range w.visitors {
			answers := map[string]string{}
			for _, repo := range []string{"public", "private", "missing"} {
				answer := d.knock(v, "team/"+repo)
				answers[repo] = varyingText.ReplaceAllString(answer, "")
				opened := regexp.MustCompile(d.proof).MatchString(answer)
				if opened != d.opensFor(v, repo) {
					t.Errorf("%s %s, %s, %s: opened is %v:\n%.600q", d.transport, d.name, v.name, repo, opened, answer)
				}
				if opened && repo != "missing" && strings.HasPrefix(d.proof, "ok refs/") {
					pushes++
				}
			}
			if reading := (door{transport: d.transport, need: perm.Read}); !reading.opensFor(v, "private") && answers["private"] != answers["missing"] {
				t.Errorf("%s %s lets %s tell private from missing:\n%.900q\n%.900q", d.transport, d.name, v.name, answers["private"], answers["missing"])
			}
			if _, err := os.Stat(w.repoDir("team/missing")); err == nil {
				if !d.opensFor(v, "missing") {
					t.Errorf("%s %s let %s create a repository", d.transport, d.name, v.name)
				}
				w.packd("repo", "remove", "team/missing")
			}
		}
	}
	w.expectRefs(t, pushes)
	for _, v := range w.visitors {
		if v.token != "" && strings.Contains(w.log(), v.token) {
			t.Errorf("the token of %s is in the log", v.name)
		}
		if got := ask(t, "GET", w.urlFor(v)+"/metrics", ""); (got.StatusCode == http.StatusOK) != (v.name == "boss") {
			t.Errorf("the metrics answer %s with %v", v.name, got.Status)
		}
	}
}

// expectRefs checks that only the pushes that were acknowledged left a ref.
func (w *accessWorld) expectRefs(t *testing.T, acknowledged int) {
	stored := 0
	for _, path := range []string{"team/public", "team/private"} {
		stored += strings.Count(gittest.At(t, w.repoDir(path)).Git("for-each-ref"), "refs/heads/push")
		w.awaitSound(path)
	}
	if stored != acknowledged || stored == 0 {
		t.Errorf("%d refs are stored after %d acknowledged pushes", stored, acknowledged)
	}
}
