package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"packd/internal/records/database"
	"packd/internal/store/cluster"
	"packd/internal/store/disk"
)

// owner is the account that a data directory's server runs as.
type owner struct {
	uid, gid int
	file     string // the one that shows it
}

// ownerOf goes by the database, which only its owner can open. Before there is one, it goes by the
// folders, of which root may have made some for the server.
func ownerOf(dir string) owner {
	if found, exists := ownerOfFile(filepath.Join(dir, database.FileName)); exists {
		return found
	}
	for _, name := range []string{disk.DirName, cluster.CacheName} {
		if found, exists := ownerOfFile(filepath.Join(dir, name)); exists && found.uid != 0 {
			return found
		}
	}
	dir, _ = filepath.Abs(dir) // opening it reports a failure
	for {
		found, exists := ownerOfFile(dir)
		if exists || dir == filepath.Dir(dir) {
			return found
		}
		dir = filepath.Dir(dir)
	}
}

func ownerOfFile(path string) (_ owner, exists bool) {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return owner{}, false
	}
	return owner{uid: int(stat.Uid), gid: int(stat.Gid), file: path}, true
}

func hasDatabase(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, database.FileName))
	return err == nil
}

// String is the account as sudo -u takes it.
func (o owner) String() string {
	id := strconv.Itoa(o.uid)
	if account, err := user.LookupId(id); err == nil {
		return account.Username
	}
	return "'#" + id + "'"
}

// become turns root into the owner, so that the server can change the files that a command writes.
// It may start the program anew, so it comes before any other work.
func (o owner) become() error {
	if os.Geteuid() != 0 || o.uid == 0 {
		return nil
	}
	keepRootAccess()
	_ = syscall.Setgroups(nil) // a user namespace may forbid it, and no file's owner depends on it
	if err := errors.Join(syscall.Setgid(o.gid), syscall.Setuid(o.uid)); err != nil {
		return fmt.Errorf("act as the user %s, who owns %s: %w", o, o.file, err)
	}
	return nil
}

// dataCommand is a command that uses a data directory.
type dataCommand interface{ actAsOwner() error }

func (f dataFlags) actAsOwner() error {
	dir, err := f.dir()
	if err != nil {
		return err
	}
	return ownerOf(dir).become()
}

// actAsOwnerAround is actAsOwner for a repository that may lie in a data directory.
func actAsOwnerAround(repo string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	dir, _ := filepath.Abs(repo) // opening it reports a failure
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if data := filepath.Dir(dir); filepath.Base(dir) == disk.DirName && hasDatabase(data) {
			return ownerOf(data).become()
		}
	}
	return nil
}

// checkAccount stops an account that cannot become the owner from leaving files that the server
// cannot change. In a directory that a group shares, it has the files made writable for that group.
func checkAccount(dir string) error {
	o := ownerOf(dir)
	if o.uid == 0 || o.uid == os.Geteuid() {
		return nil
	}
	info, err := os.Stat(dir)
	if err != nil {
		return nil //nolint:nilerr // it is made now, for this account, or opening it says what is wrong
	}
	if info.Mode()&os.ModeSetgid != 0 && unix.Access(filepath.Join(dir, database.FileName), unix.W_OK) == nil {
		mask := unix.Umask(0)
		unix.Umask(mask &^ 0o070)
		return nil
	}
	return fmt.Errorf("%s belongs to another account, whose server could not change this command's files: run it as root, or with sudo -u %s", o.file, o)
}
