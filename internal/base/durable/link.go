package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// LinkOrCopy gives a file that never changes a second name, or else a synced copy. The name is not
// durable until its directory is synced.
func LinkOrCopy(fsys FS, from, to string) error {
	if err := fsys.Link(from, to); err == nil || errors.Is(err, fs.ErrExist) {
		return nil
	}
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	temp := TempName(filepath.Dir(to), "tmp_")
	dest, err := fsys.Create(temp, 0o444)
	if err != nil {
		return err
	}
	_, err = io.Copy(dest, source)
	if err = errors.Join(err, dest.Sync(), dest.Close()); err == nil {
		err = fsys.Rename(temp, to)
	}
	if err != nil {
		return errors.Join(err, fsys.Remove(temp))
	}
	return nil
}

// NoHardLinks reports whether Link failed because the file system makes none there.
func NoHardLinks(err error) bool {
	return errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EXDEV) || errors.Is(err, errors.ErrUnsupported)
}
