package e2e

import (
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/enginetest"
)

// The scripts of a repository's life run on one machine and in a cluster. Each begins with
// `storage FILE`, which makes FILE the configuration of either.
func TestLife(t *testing.T) {
	runScripts(t, "life", commands{"storage": func(ts *testscript.TestScript, _ bool, args []string) {
		putFile(scriptOf(ts).t, filepath.Join(ts.Getenv("PACKD_DATA"), "packd.toml"), ts.ReadFile(args[0]), 0o600)
	}})
}

func TestLifeInACluster(t *testing.T) {
	enginetest.New(t) // keeps the engines running from one script to the next
	runScripts(t, "life", commands{"storage": cmdCluster})
}

func TestChangesByHand(t *testing.T) { runScripts(t, "byhand", nil) }
