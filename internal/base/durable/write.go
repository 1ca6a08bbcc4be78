package durable

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
)

// TempName returns a path in dir that nobody else will choose.
func TempName(dir, prefix string) string { return filepath.Join(dir, prefix+rand.Text()[:12]) }

// WriteNew makes a file with its content synced. Its name is not durable until its directory is synced.
func WriteNew(fsys FS, path string, content []byte, perm fs.FileMode) error {
	file, err := fsys.Create(path, perm)
	if err != nil {
		return err
	}
	if _, err = file.Write(content); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = fsys.Remove(path) // the write's error is the one that matters
	}
	return err
}

// Replace gives path new content, atomically and durably.
func Replace(fsys FS, path string, content []byte, perm fs.FileMode) error {
	dir := filepath.Dir(path)
	temp := TempName(dir, "tmp_")
	if err := WriteNew(fsys, temp, content, perm); err != nil {
		return err
	}
	if err := fsys.Rename(temp, path); err != nil {
		return errors.Join(err, fsys.Remove(temp))
	}
	return fsys.SyncDir(dir)
}

// MkdirAll makes a directory and its missing parents, durably.
func MkdirAll(fsys FS, path string, perm fs.FileMode) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(fsys, parent, perm); err != nil {
			return err
		}
	}
	if err := fsys.Mkdir(path, perm); err != nil {
		if info, statErr := os.Stat(path); statErr != nil || !info.IsDir() {
			return err
		}
	}
	return fsys.SyncDir(parent)
}

// Parallel runs syncs at the same time, which lets the file system serve them with one flush.
func Parallel(syncs ...func() error) error {
	failures := make([]error, len(syncs))
	var group sync.WaitGroup
	for i, run := range syncs {
		if i == len(syncs)-1 {
			failures[i] = run()
		} else {
			group.Go(func() { failures[i] = run() })
		}
	}
	group.Wait()
	return errors.Join(failures...)
}
