package e2e

import (
	"cmp"
	"os"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/gittest"
)

// needDriver returns one of the programs that .ci/install-clients builds.
func needDriver(t *testing.T, name string) string {
	home, _ := os.UserHomeDir()
	driver := filepath.Join(cmp.Or(os.Getenv("PACKD_CLIENTS"), filepath.Join(home, ".cache", "packd-clients")), name)
	if _, err := os.Stat(driver); err != nil {
		gittest.Missing(t, "the "+name+" driver of .ci/install-clients")
	}
	return driver
}

// TestOtherClients runs one script with each library over each transport that it has.
func TestOtherClients(t *testing.T) {
	t.Parallel()
	for _, client := range []string{"libgit2", "jgit", "dulwich", "isomorphic-git", "go-git"} {
		for _, transport := range []string{"http", "ssh", "git"} {
			if client == "isomorphic-git" && transport != "http" {
				continue
			}
			t.Run(client+"-"+transport, func(t *testing.T) {
				driver := needDriver(t, client)
				if (client == "jgit" || client == "dulwich") && transport != "http" && !gittest.Long() {
					t.Skip("each step takes a second to start; set PACKD_LONG=1")
				}
				own := connect(transport, "CLIENT", client, "DRIVER", driver)
				own["client"] = func(ts *testscript.TestScript, neg bool, args []string) {
					ts.Setenv("CLIENT_KEY", ts.Getenv("alice_key"))
					execAs(driver)(ts, neg, args)
				}
				runScripts(t, "clients", own)
			})
		}
	}
}
