package durable

import (
	"errors"
	"os"
	"syscall"
)

// ErrHeld reports a lock that a live process holds.
var ErrHeld = errors.New("held by a running process")

// LockMode says how a lock is taken.
type LockMode int

// The ways to take a lock.
const (
	Shared       LockMode = syscall.LOCK_SH
	Exclusive    LockMode = syscall.LOCK_EX
	TryExclusive LockMode = syscall.LOCK_EX | syscall.LOCK_NB // fails with ErrHeld rather than wait
)

// Lock is an flock on a file or directory. The kernel releases it when its process dies, so what can be locked is stale.
type Lock struct{ file *os.File }

// Flock locks an existing file or directory.
func Flock(path string, mode LockMode) (*Lock, error) {
	file, err := openFile(path, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	for {
		err = syscall.Flock(int(file.Fd()), int(mode))
		if !errors.Is(err, syscall.EINTR) {
			break
		}
	}
	if err == nil {
		return &Lock{file}, nil
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrHeld
	}
	return nil, errors.Join(&os.PathError{Op: "lock", Path: path, Err: err}, file.Close())
}

// Release gives the lock up. It may be called on nil, and more than once.
func (l *Lock) Release() {
	if l != nil {
		// Closing is not enough: a child process that is just being started shares the descriptor.
		_ = syscall.Flock(int(l.file.Fd()), syscall.LOCK_UN)
		_ = l.file.Close() // nothing was written through it
	}
}
