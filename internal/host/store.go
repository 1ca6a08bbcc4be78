package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/git/repo"
)

// Store is where repositories are kept: on this machine's disk, or in a cluster.
// A missing repository is fs.ErrNotExist, and a path that is taken fs.ErrExist.
type Store interface {
	// Acquire returns the directory of a repository, up to date and in place until release.
	Acquire(ctx context.Context, path ident.Repo) (dir string, release func(), err error)
	// Locate returns the directory that Acquire would, without bringing it up to date.
	Locate(ctx context.Context, path ident.Repo) (dir string, err error)
	// Add publishes a finished bare repository, and may move its directory away.
	Add(ctx context.Context, path ident.Repo, staged string) error
	Remove(ctx context.Context, path ident.Repo) error
	// RemoveIfEmpty removes a repository unless it has a ref.
	RemoveIfEmpty(ctx context.Context, path ident.Repo) (removed bool, err error)
	Rename(ctx context.Context, from, to ident.Repo) error
	// List returns all paths, sorted.
	List(ctx context.Context) ([]ident.Repo, error)
}

// disk keeps repository team/app in root/team/app.git. Whoever changes the directories above
// repositories holds a lock on root.
type disk struct {
	root string
	fs   durable.FS
}

func openDisk(root string, options repo.Options) (disk, error) {
	root, err := filepath.Abs(root)
	if err != nil {
		return disk{}, err
	}
	d := disk{root, options.FS}
	if d.fs == nil {
		d.fs = durable.OS{}
	}
	return d, durable.MkdirAll(d.fs, root, 0o777)
}

func (d disk) dir(path ident.Repo) string { return d.root + "/" + string(path) + ".git" }

func (d disk) locked(change func() error) error {
	lock, err := durable.Flock(d.root, durable.Exclusive)
	if err != nil {
		return err
	}
	defer lock.Release()
	return change()
}

func (d disk) Acquire(_ context.Context, path ident.Repo) (string, func(), error) {
	dir := d.dir(path)
	_, err := os.Lstat(dir + "/HEAD")
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.ENAMETOOLONG) {
		err = missing(path)
	}
	return dir, func() {}, err
}

func (d disk) Locate(ctx context.Context, path ident.Repo) (string, error) {
	dir, _, err := d.Acquire(ctx, path)
	return dir, err
}

func (d disk) Add(_ context.Context, path ident.Repo, staged string) error {
	return d.locked(func() error { return d.move(staged, d.dir(path)) })
}

func (d disk) Rename(ctx context.Context, from, to ident.Repo) error {
	return d.moveBetweenPushes(ctx, d.dir(from), d.dir(to))
}

// moveBetweenPushes waits until no push is moving refs, which it does by their paths.
func (d disk) moveBetweenPushes(ctx context.Context, from, to string) error {
	if r, err := repo.Open(from, repo.Options{}); err == nil { // what cannot be opened takes no pushes
		defer r.Close()
		resume, err := r.PausePushes(ctx, time.Minute)
		if err != nil {
			return err
		}
		defer resume()
	}
	return d.locked(func() error { return d.move(from, to) })
}

func (d disk) Remove(ctx context.Context, path ident.Repo) error {
	trash, err := d.stage()
	if err != nil {
		return err
	}
	defer trash.close()
	return d.moveBetweenPushes(ctx, d.dir(path), filepath.Join(trash.dir, "old.git"))
}

func (d disk) RemoveIfEmpty(ctx context.Context, path ident.Repo) (bool, error) {
	dir, _, err := d.Acquire(ctx, path)
	if err != nil {
		return false, err
	}
	if empty, err := hasNoRefs(dir); !empty {
		return false, err
	}
	err = d.Remove(ctx, path)
	return err == nil, err
}

func hasNoRefs(dir string) (bool, error) {
	r, err := repo.Open(dir, repo.Options{})
	if err != nil {
		return false, err
	}
	defer r.Close()
	if err := r.Recover(); err != nil {
		return false, err
	}
	view, err := r.Snapshot()
	if err != nil {
		return false, err
	}
	defer view.Close()
	for range view.Refs.All("refs/") {
		return false, nil
	}
	return true, nil
}

// move renames a repository durably, making the directories above it and removing those it leaves empty.
func (d disk) move(from, to string) error {
	if _, err := os.Lstat(to); err == nil {
		return fmt.Errorf("%s: %w", to, fs.ErrExist)
	}
	if err := durable.MkdirAll(d.fs, filepath.Dir(to), 0o777); err != nil {
		return err
	}
	if err := d.fs.Rename(from, to); err != nil {
		d.prune(filepath.Dir(to))
		return err
	}
	if err := errors.Join(d.fs.SyncDir(filepath.Dir(to)), d.fs.SyncDir(filepath.Dir(from))); err != nil {
		return err
	}
	d.prune(filepath.Dir(from))
	return nil
}

// prune removes empty directories upward. It leaves an operator's symbolic links alone.
func (d disk) prune(dir string) {
	for ; strings.HasPrefix(dir, d.root+"/"); dir = filepath.Dir(dir) {
		if info, err := os.Lstat(dir); err != nil || !info.IsDir() || d.fs.Remove(dir) != nil {
			return
		}
	}
}

func (d disk) List(context.Context) ([]ident.Repo, error) {
	paths, err := d.list("", nil)
	slices.Sort(paths)
	return paths, err
}

// list follows symbolic links, as serving does. The bound on a path's depth ends any cycle.
func (d disk) list(prefix string, paths []ident.Repo) ([]ident.Repo, error) {
	entries, err := os.ReadDir(filepath.Join(d.root, prefix))
	if prefix != "" && (errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.ENOTDIR)) {
		return paths, nil
	}
	for _, entry := range entries {
		name := prefix + entry.Name()
		path, invalid := ident.ParseRepo(name)
		if invalid != nil || entry.Type().IsRegular() {
			continue
		}
		if string(path) == name {
			if paths, err = d.list(name+"/", paths); err != nil {
				break
			}
		} else if _, err := os.Lstat(d.dir(path) + "/HEAD"); err == nil {
			paths = append(paths, path)
		}
	}
	return paths, err
}
