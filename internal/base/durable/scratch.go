package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/filestamp"
)

// Scratch is a temporary directory that its process keeps locked, so that SweepScratch can tell it
// from one that a dead process left.
type Scratch struct {
	Dir string

	fs   FS
	lock *Lock
}

// NewScratch makes a directory in parent, whose name begins with prefix. Close it.
func NewScratch(fsys FS, parent, prefix string) (*Scratch, error) {
	for {
		s := &Scratch{Dir: TempName(parent, prefix), fs: fsys}
		if err := fsys.Mkdir(s.Dir, 0o777); err != nil {
			return nil, err
		}
		var err error
		if s.lock, err = Flock(s.Dir, Exclusive); err == nil {
			_, err = os.Lstat(s.Dir)
		}
		if err == nil {
			return s, nil
		}
		s.Close()
		if !errors.Is(err, fs.ErrNotExist) { // else a sweep removed it before it was locked
			return nil, err
		}
	}
}

// Close removes the directory. What it fails to remove, the next sweep does.
func (s *Scratch) Close() {
	if s.fs.Remove(s.Dir) != nil {
		_ = s.fs.RemoveAll(s.Dir)
	}
	s.lock.Release()
}

// CreateScratchFile makes a file that SweepScratch leaves alone until the lock is released. The lock is
// shared. After an error the file may be left.
func CreateScratchFile(fsys FS, path string, perm fs.FileMode) (File, *Lock, error) {
	for {
		file, err := fsys.Create(path, perm)
		if err != nil {
			return nil, nil, err
		}
		lock, err := Flock(path, Shared)
		if err == nil {
			_, err = os.Lstat(path)
		}
		if err == nil {
			return file, lock, nil
		}
		lock.Release()
		_ = file.Close()                     // nothing was written
		if !errors.Is(err, fs.ErrNotExist) { // else a sweep removed it before it was locked
			return nil, nil, err
		}
	}
}

// SweepScratch removes the directories and files that dead processes left in parent under a prefix.
func SweepScratch(fsys FS, parent, prefix string) error {
	return ForUnlocked(parent, func(path string) bool { return strings.HasPrefix(filepath.Base(path), prefix) }, fsys.RemoveAll)
}

// ForUnlocked calls IfUnlocked for each entry of dir that matches. A missing dir has none.
func ForUnlocked(dir string, matches func(path string) bool, action func(path string) error) error {
	entries, err := os.ReadDir(dir)
	if filestamp.IsAbsent(err) {
		return nil
	}
	for _, entry := range entries {
		if path := filepath.Join(dir, entry.Name()); matches(path) {
			err = errors.Join(err, IfUnlocked(path, action))
		}
	}
	return err
}

// IfUnlocked runs action while it holds the lock on path. It does nothing if path is locked or gone.
func IfUnlocked(path string, action func(path string) error) error {
	lock, err := Flock(path, TryExclusive)
	if err != nil {
		return nil //nolint:nilerr // it is in use, or gone
	}
	defer lock.Release()
	return action(path)
}
