// Package durable is the interface through which repositories are written, so that tests can inject
// an error or a crash at every step. Reads go to the operating system directly.
package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
)

// File is a file open for reading and writing.
type File interface {
	io.Writer
	io.WriterAt
	io.ReaderAt
	io.Closer
	Sync() error
	Truncate(size int64) error
	Name() string
	Fd() uintptr
}

// FS changes files. Nothing is durable until the file, and the directory that names it, are synced.
type FS interface {
	// Create makes a new file, and fails with fs.ErrExist if the name is taken.
	Create(path string, perm fs.FileMode) (File, error)
	// Append opens a file for writing at its end, making it if need be.
	Append(path string, perm fs.FileMode) (File, error)
	Mkdir(path string, perm fs.FileMode) error
	Link(existing, path string) error
	Rename(from, to string) error
	Remove(path string) error
	RemoveAll(path string) error
	SyncDir(path string) error
}

// OS is the real file system.
type OS struct{}

// Create implements FS.
func (OS) Create(path string, perm fs.FileMode) (File, error) {
	return open(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, perm)
}

// Append implements FS.
func (OS) Append(path string, perm fs.FileMode) (File, error) {
	return open(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, perm)
}

func open(path string, flags int, perm fs.FileMode) (File, error) {
	file, err := openFile(path, flags, perm)
	if err != nil {
		return nil, err
	}
	return file, nil
}

// Mkdir implements FS.
func (OS) Mkdir(path string, perm fs.FileMode) error { return os.Mkdir(path, perm) }

// Link implements FS.
func (OS) Link(existing, path string) error { return os.Link(existing, path) }

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// Remove implements FS.
func (OS) Remove(path string) error { return os.Remove(path) }

// RemoveAll implements FS.
func (OS) RemoveAll(path string) error { return os.RemoveAll(path) }

// SyncDir implements FS.
func (OS) SyncDir(path string) error {
	dir, err := openFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
