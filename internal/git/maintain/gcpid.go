package maintain

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"packd/internal/base/filestamp"
)

// Git's gc claims a repository with the file gc.pid, which holds a process id and a host name.
const (
	// maxGCAge is how long Git believes the file.
	maxGCAge = 12 * time.Hour
	// maxGCLockAge is far longer than Git takes to write it.
	maxGCLockAge = time.Minute
	// ownGCMode tells our file from Git's. In a container, a process id may be used again at once.
	ownGCMode fs.FileMode = 0o444
)

var errGCRunning = errors.New("git gc is running in the repository")

func (m *run) gcPIDPath() string { return filepath.Join(m.repo.CommonDir(), "gc.pid") }

// claimGC keeps git gc out until releaseGC, or fails with errGCRunning.
func (m *run) claimGC() error {
	if m.claimedGC {
		return nil
	}
	path := m.gcPIDPath()
	host, err := os.Hostname()
	if err != nil {
		host = "unknown" // as in Git
	}
	if err := m.clearStaleGC(host); err != nil {
		return err
	}
	file, err := m.repo.FS().Create(path, ownGCMode)
	if errors.Is(err, fs.ErrExist) {
		return errGCRunning
	} else if err != nil {
		return err
	}
	m.claimedGC = true
	_, err = fmt.Fprintf(file, "%d %s", os.Getpid(), host)
	if err = errors.Join(err, file.Close()); err != nil {
		return err
	}
	// A gc that looked before we wrote still holds its lock file, or has put that in place of ours.
	if lock, err := os.Lstat(path + ".lock"); err == nil && time.Since(lock.ModTime()) < maxGCLockAge {
		return errGCRunning
	}
	if !isOwnGCFile(path) {
		return errGCRunning
	}
	return nil
}

// clearStaleGC needs the maintenance lock, under which any file of ours is stale.
func (m *run) clearStaleGC(ownHost string) error {
	path := m.gcPIDPath()
	content, err := os.ReadFile(path)
	if filestamp.IsAbsent(err) {
		return nil
	} else if err != nil {
		return err
	}
	var pid int
	var host string
	_, malformed := fmt.Sscan(string(content), &pid, &host)
	recent := malformed == nil && time.Since(modified(path)) <= maxGCAge
	if recent && !isOwnGCFile(path) && (host != ownHost || isRunning(pid)) {
		return fmt.Errorf("%w, as process %d on %q: try again later, or remove %s if it is not", errGCRunning, pid, host, path)
	}
	return m.repo.FS().RemoveAll(path)
}

func isRunning(pid int) bool { return pid > 0 && !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) }

func isOwnGCFile(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode().Perm()&^ownGCMode == 0
}

func (m *run) releaseGC() {
	if m.claimedGC && isOwnGCFile(m.gcPIDPath()) {
		_ = m.repo.FS().Remove(m.gcPIDPath()) // the next run takes it for stale
	}
}
