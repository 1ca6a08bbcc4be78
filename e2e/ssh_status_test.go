package e2e

import (
	"crypto/ed25519"
	"io"
	"net"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/testkit/gittest"
)

// slowConn puts time between messages that were sent together.
type slowConn struct{ net.Conn }

func (c slowConn) Read(p []byte) (int, error) {
	time.Sleep(time.Millisecond)
	return c.Conn.Read(p[:min(len(p), 16)])
}

// OpenSSH may close a channel once its output has ended, and reports 255 if no status came before that.
func TestSSHSendsTheExitStatusBeforeTheEndOfOutput(t *testing.T) {
	t.Parallel()
	s, addr := newInstance(t), gittest.FreeAddr(t)
	key, _ := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	keyFile := filepath.Join(t.TempDir(), "key.pub")
	putFile(t, keyFile, string(ssh.MarshalAuthorizedKey(key.PublicKey())), 0o644)
	s.login("alice", "--ssh-key", keyFile)
	s.start("--ssh", addr)
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	client, _, _, err := ssh.NewClientConn(slowConn{conn}, addr, &ssh.ClientConfig{
		Auth: []ssh.AuthMethod{ssh.PublicKeys(key)}, HostKeyCallback: ssh.InsecureIgnoreHostKey(),
	})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	for round := range 5 {
		channel, requests, err := client.OpenChannel("session", nil)
		if err == nil {
			_, err = channel.SendRequest("shell", false, nil)
		}
		if err == nil {
			_, err = io.ReadAll(channel)
		}
		if err != nil {
			t.Fatal(err)
		}
		// The client handles messages in order, so whatever preceded the end of the output is queued by now.
		if len(requests) == 0 || (<-requests).Type != "exit-status" {
			t.Fatalf("command %d: the output ended before the exit status came", round)
		}
		channel.Close()
	}
}
