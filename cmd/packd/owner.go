package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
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

// become has root write its files as the owner, so that the server can change them. The real user
// stays root, and hooks run as that. It may start the program anew, so it comes before any other work.
func (o owner) become() {
	if os.Geteuid() != 0 || o.uid == 0 {
		return
	}
	keepRootAccess()
	if err := o.trySwitch(); err != nil {
		err = errors.Join(err, syscall.Seteuid(0), syscall.Setegid(os.Getgid()))
		note("warning: cannot act as the user %s, who owns %s, so new files will be root's: %v", o, o.file, err)
	}
}

// trySwitch fails where a container forbids it, or where root's access is lost and the owner cannot reach the directory.
func (o owner) trySwitch() error {
	if err := syscall.Setegid(o.gid); err != nil {
		return err
	}
	if err := syscall.Seteuid(o.uid); err != nil {
		return err
	}
	_, err := os.Stat(o.file)
	return err
}

// dataCommand is a command that uses a data directory.
type dataCommand interface{ actAsOwner() error }

func (f dataFlags) actAsOwner() error {
	dir, err := f.dir()
	if err != nil {
		return err
	}
	ownerOf(dir).become()
	return nil
}

// actAsOwnerAround is actAsOwner for a repository that may lie in a data directory.
func actAsOwnerAround(repo string) {
	if os.Geteuid() != 0 {
		return
	}
	dir, _ := filepath.Abs(repo) // opening it reports a failure
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if data := filepath.Dir(dir); filepath.Base(dir) == disk.DirName && hasDatabase(data) {
			ownerOf(data).become()
			return
		}
	}
}

// isOther reports whether the owner needs permission to change this process's files.
func (o owner) isOther() bool { return o.uid != 0 && o.uid != os.Geteuid() }

// checkAccount stops an account that cannot become the owner from leaving files that the server cannot change.
func checkAccount(dir string) error {
	o := ownerOf(dir)
	if !o.isOther() || os.Geteuid() == 0 || shareFiles(dir) {
		return nil
	}
	return fmt.Errorf("%s belongs to another account, whose server could not change this command's files: run it as root, or with sudo -u %s", o.file, o)
}

// shareFiles has new files made as writable as the database is, and reports whether that is enough for its owner.
func shareFiles(dir string) bool {
	folder, err := os.Stat(dir)
	if err != nil {
		return true // it is made now, for this account, or opening it says what is wrong
	}
	var db unix.Stat_t
	path := filepath.Join(dir, database.FileName)
	switch {
	case unix.Stat(path, &db) != nil:
		return folder.Mode()&0o002 != 0 // as in /tmp, its owner says nothing of the server's account
	case unix.Access(path, unix.W_OK) != nil:
		return false
	case db.Mode&0o002 != 0:
		allow(0o077)
		return true
	case folder.Mode()&os.ModeSetgid != 0, int(db.Gid) == os.Getegid():
		allow(0o070)
		return true
	}
	// Outside the database's group, only an access control list lets us write, and that sets the rights of new files.
	groups, _ := os.Getgroups()
	return !slices.Contains(groups, int(db.Gid))
}

// allow takes permission bits out of the umask.
func allow(bits int) {
	mask := unix.Umask(0o077)
	unix.Umask(mask &^ bits)
}
