package durable

import (
	"errors"
	"os"
	"sync/atomic"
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
type Lock struct {
	fd       int
	released atomic.Bool
}

// Flock locks an existing file or directory.
func Flock(path string, mode LockMode) (*Lock, error) {
	fd, err := openDescriptor(path, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	for {
		err = syscall.Flock(fd, int(mode))
		if !errors.Is(err, syscall.EINTR) {
			break
		}
	}
	if err == nil {
		return &Lock{fd: fd}, nil
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrHeld
	}
	return nil, errors.Join(&os.PathError{Op: "lock", Path: path, Err: err}, syscall.Close(fd))
}

// Release gives the lock up. It may be called on nil, and more than once.
func (l *Lock) Release() {
	if l != nil && !l.released.Swap(true) {
		// Closing is not enough: a child process that is just being started shares the descriptor.
		_ = syscall.Flock(l.fd, syscall.LOCK_UN)
		_ = syscall.Close(l.fd) // nothing was written through it
	}
}
