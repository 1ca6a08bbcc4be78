package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
)

var binDir string

func TestMain(m *testing.M) {
	if os.Getenv(crowdVariable) != "" {
		if err := runCrowd(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	var err error
	if binDir, err = os.MkdirTemp("", "packd-e2e-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

// binary returns the path of packd, built once, with the race detector if the tests have it.
// PACKD_BIN names a ready binary to test instead.
func binary(t testing.TB) string {
	t.Helper()
	if err := build(); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(binDir, "packd")
}

var build = sync.OnceValue(func() error {
	path := filepath.Join(binDir, "packd")
	if ready := os.Getenv("PACKD_BIN"); ready != "" {
		if _, err := os.Stat(ready); err != nil {
			return err
		}
		return os.Symlink(ready, path)
	}
	// Reading the source directories makes go test's cached result depend on them.
	for _, dir := range []string{"../cmd", "../internal"} {
		if err := filepath.WalkDir(dir, func(_ string, _ fs.DirEntry, err error) error { return err }); err != nil {
			return err
		}
	}
	cmd := exec.Command("go", "build", fmt.Sprint("-race=", raceEnabled), "-ldflags=-s -w", "-o", path, "../cmd/packd")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build packd: %w\n%s", err, output)
	}
	return nil
})
