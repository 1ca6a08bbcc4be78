package lfs

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"packd/internal/base/durable"
)

// DirName is the directory of LFS content in a data directory.
const DirName = "lfs"

// Key names stored bytes, as a slash-separated path. A key is written once and never used again,
// and does not depend on a repository's name.
type Key string

// Content holds the bytes of objects.
type Content interface {
	// Put stores a verified, synced file, durably. It may move the file away.
	Put(ctx context.Context, key Key, file string) error
	Open(ctx context.Context, key Key) (io.ReadSeekCloser, error)
	// Delete succeeds if the key is already gone.
	Delete(ctx context.Context, key Key) error
}

// Disk is Content in a local directory.
type Disk struct {
	FS  durable.FS
	Dir string
}

// Path is the file that holds a key.
func (d Disk) Path(key Key) string { return filepath.Join(d.Dir, filepath.FromSlash(string(key))) }

// Put implements Content. The file must be on the same file system.
func (d Disk) Put(_ context.Context, key Key, file string) error {
	dir := filepath.Dir(d.Path(key))
	if err := durable.MkdirAll(d.FS, dir, 0o700); err != nil {
		return err
	}
	if err := d.FS.Rename(file, d.Path(key)); err != nil {
		return err
	}
	return d.FS.SyncDir(dir)
}

// Open implements Content.
func (d Disk) Open(_ context.Context, key Key) (io.ReadSeekCloser, error) {
	return os.Open(d.Path(key))
}

// Delete implements Content.
func (d Disk) Delete(_ context.Context, key Key) error {
	if err := d.FS.Remove(d.Path(key)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
