package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestRules runs each script of testdata/rules over both transports.
func TestRules(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"http", "ssh"} {
		t.Run(transport, func(t *testing.T) { runScripts(t, "rules", gateCommands(transport)) })
	}
}

func TestGate(t *testing.T) { runScripts(t, "gate", gateCommands("http")) }

// gateCommands has one command:
//
//	guarded    serve team/app, to which alice and bob may write through $A and $B, under the script's
//	           data/packd.toml; and make a clone of it with one commit the working directory
//
// It also sets $KEY_HEADER and $TOKEN, so that no script has to hold a secret.
func gateCommands(transport string) commands {
	return commands{"guarded": func(ts *testscript.TestScript, _ bool, _ []string) {
		login, suffix, flags := cmdLogin, "", []string{}
		if transport == "ssh" {
			login, suffix, flags = cmdSSHLogin, "_ssh", []string{"--ssh", ts.Getenv("SSH")}
		}
		login(ts, false, []string{"alice", "--admin"})
		login(ts, false, []string{"bob"})
		ts.Check(ts.Exec("packd", "repo", "create", "team/app"))
		ts.Check(ts.Exec("packd", "repo", "grant", "team/app", "bob", "write"))
		cmdServe(ts, false, flags)
		ts.Setenv("A", ts.Getenv("alice"+suffix)+"/team/app.git")
		ts.Setenv("B", ts.Getenv("bob"+suffix)+"/team/app.git")
		ts.Setenv("REPO", filepath.Join(ts.Getenv("PACKD_DATA"), "repos", "team", "app.git"))
		ts.Setenv("KEY_HEADER", "-----BEGIN OPENSSH PRIVATE"+" KEY-----")
		ts.Setenv("TOKEN", "ghp_"+strings.Repeat("s3Cr", 9))
		ts.Check(os.MkdirAll(ts.MkAbs("work"), 0o755))
		ts.Check(ts.Chdir("work"))
		cmdCommit(ts, false, []string{".", "README", "hello"})
	}}
}
