package main

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// dataCommand is a command that uses a data directory.
type dataCommand interface{ actAsOwner() error }

// actAsOwner makes the files that root writes belong to the account that owns the data directory,
// so that its server can still change them. It may start the program anew, so it comes first.
func (f dataFlags) actAsOwner() error {
	dir, err := f.dir()
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	var owner unix.Stat_t
	if unix.Stat(dir, &owner) != nil || owner.Uid == 0 {
		return nil //nolint:nilerr // opening it says what is wrong
	}
	keepRootAccess()
	if err := errors.Join(syscall.Setegid(int(owner.Gid)), syscall.Seteuid(int(owner.Uid))); err != nil {
		return fmt.Errorf("act as user %d, who owns %s: %w", owner.Uid, dir, err)
	}
	return nil
}

// actAsOwner does nothing: whoever runs the server is its account.
func (serveCommand) actAsOwner() error { return nil }
