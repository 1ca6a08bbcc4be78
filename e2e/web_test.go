package e2e

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/gittest"
)

func TestPages(t *testing.T) { runScripts(t, "web", nil) }

// TestPagesInChromium keeps its screenshots in the directory that PACKD_SCREENSHOTS names, if any.
func TestPagesInChromium(t *testing.T) {
	chromium, driver := gittest.Need(t, "chromium"), needDriver(t, "browser")
	runScripts(t, "browser", commands{"browse": func(ts *testscript.TestScript, neg bool, args []string) {
		ts.Setenv("PACKD_SCREENSHOTS", os.Getenv("PACKD_SCREENSHOTS"))
		ts.Setenv("TMPDIR", os.TempDir()) // Chromium makes a socket there, whose path must be short
		execAs(driver)(ts, neg, append([]string{chromium, ts.Getenv("URL")}, args...))
	}})
}
