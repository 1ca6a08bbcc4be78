package e2e

import (
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/enginetest"
)

// The scripts of a repository's life run on one machine and in a cluster. Each begins with
// `storage FILE`, which makes FILE the configuration of either. `setting PATH KEY VALUE` changes a
// repository's own config.
func TestLife(t *testing.T) {
	runScripts(t, "life", commands{
		"storage": func(ts *testscript.TestScript, _ bool, args []string) {
			putFile(scriptOf(ts).t, filepath.Join(ts.Getenv("PACKD_DATA"), "packd.toml"), ts.ReadFile(args[0]), 0o600)
		},
		"setting": func(ts *testscript.TestScript, _ bool, args []string) {
			ts.Check(ts.Exec("git", "-C", filepath.Join(ts.Getenv("PACKD_DATA"), "repos", args[0]+".git"), "config", args[1], args[2]))
		},
	})
}

func TestLifeInACluster(t *testing.T) {
	enginetest.New(t) // keeps the engines running from one script to the next
	runScripts(t, "life", commands{"storage": cmdCluster, "setting": func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Check(ts.Exec("packd", "cluster", "get", "config", "--repo", args[0]))
		putFile(scriptOf(ts).t, ts.MkAbs("setting"), ts.ReadFile("stdout"), 0o600)
		ts.Check(ts.Exec("git", "config", "--file", "setting", args[1], args[2]))
		ts.Check(ts.Exec("packd", "cluster", "put", "config", "setting", "--repo", args[0]))
	}})
}

func TestChangesByHand(t *testing.T) { runScripts(t, "byhand", nil) }
