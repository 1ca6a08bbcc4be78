package refs

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/git/object"
)

// parallelSyncs bounds the threads that one transaction blocks in fsync.
const parallelSyncs = 32

// disk is what both back ends need to write a repository.
type disk struct {
	settings
	fs                durable.FS
	format            object.Format
	gitDir, commonDir string
	dirs              durable.DirSyncs
}

func newDisk(options Options) (*disk, error) {
	s, err := readSettings(options)
	if err != nil {
		return nil, err
	}
	return &disk{
		settings:  s,
		fs:        cmp.Or[durable.FS](options.FS, durable.OS{}),
		format:    options.Format,
		gitDir:    filepath.Clean(options.GitDir),
		commonDir: filepath.Clean(cmp.Or(options.CommonDir, options.GitDir)),
	}, nil
}

// baseDir is the directory that holds a ref's storage.
func (d *disk) baseDir(name Name) string {
	if name.perWorktree() {
		return d.gitDir
	}
	return d.commonDir
}

// write makes a synced file, and leaves none if it fails.
func (d *disk) write(path string, content []byte) error {
	if err := durable.WriteNew(d.fs, path, content, 0o666); err != nil {
		return err
	}
	return d.sharing.Apply(path)
}

// writeAndSyncDir creates a file, and syncs it and its directory.
func (d *disk) writeAndSyncDir(path string, content []byte) error {
	file, err := d.fs.Create(path, 0o666)
	if err != nil {
		return err
	}
	if _, err = file.Write(content); err == nil {
		err = parallelJobs{file.Sync, func() error { return d.syncDir(filepath.Dir(path)) }}.run()
	}
	return errors.Join(err, file.Close(), d.sharing.Apply(path))
}

// makeDirs makes dir and its parents below the repository, without syncing.
func (d *disk) makeDirs(dir string) error {
	if dir == d.commonDir || dir == d.gitDir { // a deleted repository must not come back
		_, err := os.Stat(dir)
		return err
	}
	err := d.fs.Mkdir(dir, 0o777)
	if errors.Is(err, fs.ErrNotExist) {
		if err = d.makeDirs(filepath.Dir(dir)); err == nil {
			err = d.fs.Mkdir(dir, 0o777)
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return d.sharing.Apply(dir)
}

// remove deletes a file that may be gone already.
func (d *disk) remove(path string) error {
	if err := d.fs.Remove(path); err != nil && !filestamp.IsAbsent(err) {
		return err
	}
	return nil
}

// walkFiles visits the plain files and symbolic links below root. It skips those that are removed meanwhile.
func walkFiles(root string, visit func(path string) error) error {
	return filepath.WalkDir(root+"/", func(path string, item fs.DirEntry, err error) error {
		if err == nil && item.Type()&^fs.ModeSymlink == 0 {
			err = visit(path)
		}
		if filestamp.IsAbsent(err) {
			return nil
		}
		return err
	})
}

// syncDir makes a directory's entries durable. One that is gone needs no sync: callers sync its parent too.
func (d *disk) syncDir(dir string) error {
	err := d.dirs.Sync(d.fs, dir)
	if filestamp.IsAbsent(err) && dir != d.commonDir {
		return nil
	}
	return err
}

// parallelJobs run at the same time, so that their fsyncs cost one wait.
type parallelJobs []func() error

func (r *parallelJobs) add(job func() error) {
	if job != nil {
		*r = append(*r, job)
	}
}

func (r parallelJobs) run() error {
	if len(r) == 1 {
		return r[0]()
	}
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	for _, job := range r {
		group.Go(job)
	}
	return group.Wait()
}
