package backup

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// chunk is how much is copied between two checks of the context.
const chunk = 32 << 20

type copier struct {
	ctx          context.Context
	keepExisting bool // otherwise a file that is already there is an error
}

func newCopier(ctx context.Context) *copier { return &copier{ctx: ctx} }

// tree copies a directory, without the entries at its top that skip, if not nil, names.
// What vanishes meanwhile is passed over. With skip, links at the top are followed, since
// operators move parts to other disks that way; other links stay links.
func (c *copier) tree(from, to string, skip func(name string) bool) error {
	entries, err := os.ReadDir(from)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err = errors.Join(err, os.MkdirAll(to, 0o777)); err != nil {
		return err
	}
	for _, entry := range entries {
		source, dest := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		stat := os.Lstat
		if skip != nil {
			stat = os.Stat
			if skip(entry.Name()) {
				continue
			}
		}
		err := c.entry(source, dest, stat)
		if c.keepExisting && errors.Is(err, fs.ErrExist) {
			continue
		}
		if err != nil && !vanished(err, source) {
			return err
		}
	}
	return nil
}

func (c *copier) entry(from, to string, stat func(string) (fs.FileInfo, error)) error {
	info, err := stat(from)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return errors.Join(c.tree(from, to, nil), os.Chmod(to, info.Mode().Perm()|0o700))
	case info.Mode().IsRegular():
		return c.file(from, to)
	case info.Mode()&fs.ModeSymlink != 0:
		target, err := os.Readlink(from)
		if err != nil {
			return err
		}
		return os.Symlink(target, to)
	}
	return nil // sockets and the like hold no data
}

func vanished(err error, path string) bool {
	_, now := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist) && errors.Is(now, fs.ErrNotExist)
}

// file copies content, mode and time: the grace of unreachable objects runs from their files' times.
func (c *copier) file(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	dest, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, info.Mode().Perm())
	if err != nil {
		return err
	}
	for err == nil {
		if err = c.ctx.Err(); err == nil {
			_, err = io.CopyN(dest, source, chunk)
		}
	}
	if errors.Is(err, io.EOF) {
		err = os.Chtimes(to, time.Time{}, info.ModTime())
	}
	return errors.Join(err, dest.Close())
}
