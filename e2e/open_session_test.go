package e2e

import (
	"crypto/ed25519"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// openSession starts a service over SSH and reads its advertisement. ask sends the rest, and returns the answer.
func openSession(t *testing.T, addr string, key ssh.Signer, command string) (ask func(request []byte) string) {
	config := &ssh.ClientConfig{User: "git", Auth: []ssh.AuthMethod{ssh.PublicKeys(key)}, HostKeyCallback: ssh.InsecureIgnoreHostKey()}
	client, err := ssh.Dial("tcp", addr, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	session, err := client.NewSession()
	if err != nil {
		t.Fatal(err)
	}
	in, _ := session.StdinPipe()
	out, _ := session.StdoutPipe()
	if err := errors.Join(session.Setenv("GIT_PROTOCOL", "version=2"), session.Start(command)); err != nil {
		t.Fatal(err)
	}
	for seen, one := "", make([]byte, 1); !strings.HasSuffix(seen, "\n0000"); seen += string(one) {
		if _, err := io.ReadFull(out, one); err != nil {
			t.Fatalf("%q: %v", seen, err)
		}
	}
	return func(request []byte) string {
		_, _ = in.Write(request)
		in.Close()
		answer, _ := io.ReadAll(out)
		return string(answer)
	}
}

// A client can keep a session open for as long as it likes, so its access must end with its grant.
func TestAnOpenSessionLosesItsAccess(t *testing.T) {
	t.Parallel()
	s, app, addr := newInstance(t), gittest.Init(t), gittest.FreeAddr(t)
	admin := s.login("alice", "--admin")
	s.start("--ssh", addr)
	tip, _ := object.ParseID(app.Commit("a", "1"))
	for _, name := range []string{"unchanged", "revoked", "keyless", "demoted", "replaced"} {
		_, private, _ := ed25519.GenerateKey(nil)
		key, _ := ssh.NewSignerFromKey(private)
		keyFile, path := filepath.Join(t.TempDir(), "key.pub"), "team/"+name
		if err := os.WriteFile(keyFile, ssh.MarshalAuthorizedKey(key.PublicKey()), 0o600); err != nil {
			t.Fatal(err)
		}
		s.login(name, "--ssh-key", keyFile)
		app.Git("push", admin+"/"+path, "main")
		s.packd("repo", "grant", path, name, "write")
		fetch, push := openSession(t, addr, key, "git-upload-pack '"+path+"'"), openSession(t, addr, key, "git-receive-pack '"+path+"'")
		switch name {
		case "revoked":
			s.packd("repo", "revoke", path, name)
		case "keyless":
			s.packd("user", "key", "remove", ssh.FingerprintSHA256(key.PublicKey()))
		case "demoted":
			s.packd("repo", "grant", path, name, "read")
		case "replaced":
			s.packd("repo", "rename", path, "team/old")
			s.packd("repo", "create", path)
			s.packd("repo", "grant", path, name, "write")
		}
		app.Git("push", admin+"/"+path, "main", "main:later")

		listing := fetch(gittest.Packets("command=ls-refs\n"))
		if reads := name == "unchanged" || name == "demoted"; strings.Contains(listing, "refs/heads/later") != reads {
			t.Errorf("%s: the listing is %q", name, listing)
		}
		report := push(slices.Concat(gittest.PushCommands("report-status", gittest.Create("refs/heads/mine", tip)), packOf(nil)))
		if landed := app.Git("ls-remote", admin+"/"+path, "mine") != ""; landed != (name == "unchanged") {
			t.Errorf("%s: the report is %q", name, report)
		}
	}
}
