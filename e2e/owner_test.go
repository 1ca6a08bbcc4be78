package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestThirdAccountLeavesNothingUnwritable(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can run a command as another account")
	}
	const server, other, group = 4321, 4322, 4320
	// The tests' own folders are closed to other accounts.
	top, err := os.MkdirTemp("", "packd-accounts-")
	must(t, err)
	defer os.RemoveAll(top)
	program, data := filepath.Join(top, "packd"), filepath.Join(top, "data")
	must(t, exec.Command("install", "-m", "755", binary(t), program).Run())
	must(t, os.Chmod(top, 0o755))
	must(t, os.Mkdir(data, 0o770))
	must(t, os.Chown(data, server, group))
	must(t, os.Chmod(data, 0o770|os.ModeSetgid))
	create := func(uid uint32, path string) (string, error) {
		cmd := exec.Command("sh", "-c", `umask 022 && exec "$@"`, "sh", program, "repo", "create", path, "--data", data)
		cmd.Dir = top
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid, Groups: []uint32{group}}}
		out, err := cmd.CombinedOutput()
		return string(out), err
	}

	if out, err := create(other, "first"); err == nil || !strings.Contains(out, "sudo -u '#4321'") {
		t.Fatalf("in a directory that is not shared: %v, %s", err, out)
	}
	if left, err := os.ReadDir(data); err != nil || len(left) > 0 {
		t.Fatalf("the refused command left %v (%v)", left, err)
	}
	if out, err := create(server, "first"); err != nil {
		t.Fatalf("as the owner: %v, %s", err, out)
	}

	must(t, exec.Command("chmod", "-R", "g+rwX", data).Run())
	if out, err := create(other, "team/second"); err != nil {
		t.Fatalf("in a shared directory: %v, %s", err, out)
	}
	closed, err := exec.Command("find", data, "!", "(", "-group", "4320", "-perm", "-g+w", ")").CombinedOutput()
	if err != nil || len(closed) > 0 {
		t.Errorf("the server cannot write these (%v):\n%s", err, closed)
	}

	must(t, exec.Command("chmod", "-R", "g-s", data).Run())
	if out, err := create(other, "third"); err == nil {
		t.Fatalf("files that get another group were allowed: %s", out)
	}
	must(t, exec.Command("chmod", "-R", "a+rwX", data).Run())
	if out, err := create(other, "open/third"); err != nil {
		t.Fatalf("in a directory that anyone may write: %v, %s", err, out)
	}
	if out, err := create(server, "open/fourth"); err != nil {
		t.Fatalf("as the owner, in the other account's folder: %v, %s", err, out)
	}

	// A container's volume is often open to all, and owned by an account that the container lacks.
	data = filepath.Join(top, "volume")
	must(t, os.Mkdir(data, 0o777))
	must(t, os.Chown(data, server, group))
	must(t, os.Chmod(data, 0o777))
	if out, err := create(other, "first"); err != nil {
		t.Fatalf("in an empty directory that anyone may write: %v, %s", err, out)
	}
}
