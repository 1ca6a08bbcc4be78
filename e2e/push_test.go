package e2e

import (
	"os"
	"os/exec"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestPush(t *testing.T) { runScripts(t, "push", commands{"gnupg": cmdEmptyGnuPG}) }

func TestHooks(t *testing.T) { runScripts(t, "hooks", nil) }

// cmdEmptyGnuPG gives the script an empty GnuPG home, with a path short enough for the agent's socket.
func cmdEmptyGnuPG(ts *testscript.TestScript, _ bool, _ []string) {
	home, err := os.MkdirTemp("", "gpg")
	ts.Check(err)
	ts.Setenv("GNUPGHOME", home)
	ts.Defer(func() {
		_ = exec.Command("gpgconf", "--homedir", home, "--kill", "all").Run()
		_ = os.RemoveAll(home)
	})
}
