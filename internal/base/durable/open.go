package durable

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// openFile is os.OpenFile without the five system calls that offer a file to the network poller.
func openFile(path string, flags int, perm fs.FileMode) (*os.File, error) {
	fd, err := openDescriptor(path, flags, perm)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), path), nil
}

func openDescriptor(path string, flags int, perm fs.FileMode) (int, error) {
	for {
		fd, err := syscall.Open(path, flags|syscall.O_CLOEXEC, uint32(perm.Perm()))
		if err == nil {
			return fd, nil
		}
		if !errors.Is(err, syscall.EINTR) {
			return 0, &fs.PathError{Op: "open", Path: path, Err: err}
		}
	}
}

// Hold keeps a file's storage from being freed when it is removed or replaced, which may wait for the
// disk. release lets that happen in the background.
func Hold(path string) (release func()) {
	file, err := openFile(path, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return func() {}
	}
	return func() { go file.Close() }
}
