package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/gittest"
)

// sshConfig sends every host name to the script's server, with the key of that name.
const sshConfig = `HostName 127.0.0.1
Port %[1]s
User git
IdentityFile "%[2]s/%%n"
IdentitiesOnly yes
IdentityAgent none
BatchMode yes
LogLevel ERROR
StrictHostKeyChecking accept-new
HashKnownHosts no
UserKnownHostsFile "%[2]s/known_hosts"
GlobalKnownHostsFile none
`

func cmdSSHLogin(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) > 0, "sshlogin NAME [FLAG...]")
	gittest.Need(scriptOf(ts).t, "ssh")
	name, dir := args[0], filepath.Join(ts.Getenv("HOME"), ".ssh")
	key, config := filepath.Join(dir, name), filepath.Join(dir, "config")
	ts.Check(os.MkdirAll(dir, 0o700))
	ts.Check(os.WriteFile(config, fmt.Appendf(nil, sshConfig, ts.Getenv("SSH_PORT"), dir), 0o600))
	ts.Check(ts.Exec("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key))
	cmdLogin(ts, false, append(args, "--ssh-key", key+".pub"))
	ts.Setenv(name+"_ssh", "ssh://"+name)
	ts.Setenv(name+"_key", key)
	ts.Setenv("SSH_CONFIG", config)
	ts.Setenv("GIT_SSH_COMMAND", "ssh -F '"+strings.ReplaceAll(config, "'", `'\''`)+"'")
}

func cmdSSH(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, ts.Getenv("SSH_CONFIG") != "", "sshlogin, then ssh ARG...")
	execAs("ssh")(ts, neg, append([]string{"-F", ts.Getenv("SSH_CONFIG")}, args...))
}
