package e2e

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

func TestReleaseArchiveRunsOutsideTheCheckout(t *testing.T) {
	if !gittest.Long() {
		t.Skip("compiles everything again without cgo; set PACKD_LONG=1")
	}
	dist := gittest.At(t, t.TempDir())
	run := func(cmd *exec.Cmd) string {
		t.Helper()
		cmd.Env = append(os.Environ(), "DIST="+dist.Dir)
		output, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v\n%s", cmd, err, output)
		}
		return strings.TrimSpace(string(output))
	}
	run(exec.Command("../scripts/release", "9.9.9", runtime.GOOS+"/"+runtime.GOARCH))
	name := filepath.Join(dist.Dir, "packd-9.9.9-"+runtime.GOOS+"-"+runtime.GOARCH)
	run(exec.Command("tar", "-xzf", name+".tar.gz", "-C", dist.Dir))
	program := filepath.Join(name, "packd")
	if got := run(exec.Command(program, "version")); !strings.HasPrefix(got, "packd 9.9.9 ") {
		t.Errorf("the version is %q", got)
	}
	if runtime.GOOS == "linux" {
		file, err := elf.Open(program)
		must(t, err)
		defer file.Close()
		if file.Section(".interp") != nil {
			t.Error("the binary is not static")
		}
	}

	addr := gittest.FreeAddr(t)
	cmd := exec.Command(program, "serve", "--http", addr)
	cmd.Dir, cmd.Env = dist.Dir, []string{"HOME=" + dist.Dir}
	server, err := launch(cmd, addr, filepath.Join(dist.Dir, "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer server.kill()
	awaitTrue(t, "it says how to push", func() bool { return strings.Contains(server.log(), "git push") })
	_, command, _ := strings.Cut(server.log(), "git push")
	args := strings.Fields(command)[:2]
	app := gittest.Init(t)
	app.Commit("file", "1")
	app.Git("push", args[0], args[1])
	dist.Git("clone", args[0], "copy")
	gittest.At(t, filepath.Join(dist.Dir, "copy")).Git("cat-file", "-e", "HEAD:file")
}
