package e2e

import (
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// connect returns the command `connect [FLAG...]`. It starts the server with the public repository
// app, made with those flags, and sets $REMOTE to a URL by which one transport may push to it.
func connect(transport string, variables ...string) commands {
	return commands{"connect": func(ts *testscript.TestScript, _ bool, flags []string) {
		for i := 0; i < len(variables); i += 2 {
			ts.Setenv(variables[i], variables[i+1])
		}
		if hash := ts.Getenv("HASH"); hash != "" {
			flags = append(flags, "--object-format", hash)
		}
		ts.Check(ts.Exec("packd", append([]string{"repo", "create", "app", "--public"}, flags...)...))
		ts.Setenv("TRANSPORT", transport)
		ts.Setenv("UPLOADER", "git-upload-pack")
		ts.Setenv("ARCHIVER", "git-upload-archive")
		ts.Setenv("REMOTE", openTransport(ts, transport)+"/app.git")
	}}
}

func openTransport(ts *testscript.TestScript, transport string) (root string) {
	switch transport {
	case "http":
		cmdLogin(ts, false, []string{"alice", "--admin"})
		cmdServe(ts, false, nil)
		return ts.Getenv("alice")
	case "ssh":
		cmdSSHLogin(ts, false, []string{"alice", "--admin"})
		cmdServe(ts, false, []string{"--ssh", ts.Getenv("SSH")})
		return ts.Getenv("alice_ssh")
	case "git":
		ts.Check(ts.Exec("packd", "repo", "set", "app", "--git-push"))
		cmdServe(ts, false, []string{"--git", ts.Getenv("GITD")})
		return "git://" + ts.Getenv("GITD")
	}
	ts.Check(ts.Exec("git", "config", "--global", "remote.origin.uploadpack", "packd upload-pack"))
	ts.Check(ts.Exec("git", "config", "--global", "remote.origin.receivepack", "packd receive-pack"))
	ts.Setenv("UPLOADER", "packd upload-pack")
	ts.Setenv("ARCHIVER", "packd upload-archive")
	return "file://" + ts.MkAbs("data/repos")
}

func TestEveryTransportVersionAndHash(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"http", "ssh", "git", "stdio"} {
		for _, version := range []string{"0", "1", "2"} {
			for _, hash := range []string{"sha1", "sha256"} {
				t.Run(transport+"-v"+version+"-"+hash, func(t *testing.T) {
					runScripts(t, "matrix", connect(transport, "VERSION", version, "HASH", hash))
				})
			}
		}
	}
}

func TestFieldFaultsOnStreams(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"ssh", "git"} {
		t.Run(transport, func(t *testing.T) { runScripts(t, "streams", connect(transport)) })
	}
}

func TestTransports(t *testing.T) {
	runScripts(t, "transports", commands{"dial": cmdDial, "occupy": cmdOccupy})
}

func dialFor(ts *testscript.TestScript, addr string) net.Conn {
	conn, err := net.Dial("tcp", addr)
	ts.Check(err)
	ts.Defer(func() { conn.Close() })
	ts.Check(conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

// cmdDial is `dial ADDR [FILE]`: it sends FILE, and prints the answer until the server ends it.
func cmdDial(ts *testscript.TestScript, _ bool, args []string) {
	conn := dialFor(ts, args[0])
	defer conn.Close()
	if len(args) > 1 {
		fmt.Fprint(conn, ts.ReadFile(args[1]))
	}
	_, err := io.Copy(ts.Stdout(), conn)
	ts.Check(err)
}

// cmdOccupy holds an admitted SSH connection for the rest of the script.
func cmdOccupy(ts *testscript.TestScript, _ bool, _ []string) {
	const greeting, keyExchange = "SSH-2.0-packd\r\n", 20
	if !eventually(func() bool {
		conn := dialFor(ts, ts.Getenv("SSH"))
		fmt.Fprint(conn, "SSH-2.0-test\r\n")
		start := make([]byte, len(greeting)+6) // up to the first message's type
		_, err := io.ReadFull(conn, start)
		return err == nil && start[len(start)-1] == keyExchange
	}) {
		ts.Fatalf("no connection was admitted")
	}
}
