package backup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sync/errgroup"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/records/database"
)

// stageName is where a backup grows. While it is there, the backup is not whole.
const stageName = "incomplete"

const parallelSyncs = 16

// target is the directory of a backup, held against other backups.
type target struct {
	dir, stage string
	lock       *durable.Lock
}

func claim(dest, source string) (*target, error) {
	dest, err := filepath.Abs(dest)
	if err != nil {
		return nil, err
	}
	if within(dest, source) {
		return nil, fmt.Errorf("%s is inside the data directory: choose a place outside it", dest)
	}
	if err := durable.MkdirAll(durable.OS{}, dest, 0o700); err != nil { // it will hold keys and private repositories
		return nil, err
	}
	t := &target{dir: dest, stage: filepath.Join(dest, stageName)}
	if t.lock, err = durable.Flock(dest, durable.TryExclusive); errors.Is(err, durable.ErrHeld) {
		return nil, fmt.Errorf("another backup is being written to %s", dest)
	}
	if err == nil {
		err = t.makeStage()
	}
	if err != nil {
		t.lock.Release()
		return nil, err
	}
	return t, nil
}

// within reports whether path, which need not exist, is dir or below it, under any name.
func within(path, dir string) bool {
	inside, err := os.Stat(dir)
	for ; err == nil && path != filepath.Dir(path); path = filepath.Dir(path) {
		if real, err := filepath.EvalSymlinks(path); err == nil {
			path = real
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, inside) {
			return true
		}
	}
	return false
}

// makeStage starts afresh over a backup that was killed, but over nothing else.
func (t *target) makeStage() error {
	entries, err := os.ReadDir(t.dir)
	if err != nil {
		return err
	}
	_, err = os.Stat(filepath.Join(t.stage, stageName))
	for _, entry := range entries {
		if name := entry.Name(); name != "lost+found" && (name != stageName || err != nil) {
			return fmt.Errorf("%s is not empty: a backup never overwrites, so choose a new directory", t.dir)
		}
	}
	if err := errors.Join(os.RemoveAll(t.stage), os.Mkdir(t.stage, 0o700)); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(t.stage, stageName), []byte("packd has not finished this backup.\n"), 0o600)
}

// publish syncs the stage and moves it into place, the database last. It returns the size.
func (t *target) publish() (limits.Bytes, error) {
	size, err := syncTree(t.stage)
	if err != nil {
		return 0, err
	}
	entries, err := os.ReadDir(t.stage)
	move := func(name string) error { return os.Rename(filepath.Join(t.stage, name), filepath.Join(t.dir, name)) }
	for _, entry := range entries {
		if name := entry.Name(); name != database.FileName && name != stageName {
			err = errors.Join(err, move(name))
		}
	}
	if err == nil {
		err = move(database.FileName)
	}
	if err == nil {
		err = os.RemoveAll(t.stage)
	}
	return size, errors.Join(err, durable.OS{}.SyncDir(t.dir))
}

func (t *target) close() {
	if entries, _ := os.ReadDir(t.dir); len(entries) == 1 { // otherwise the stage marks a half-moved backup
		_ = os.RemoveAll(t.stage)
	}
	t.lock.Release()
}

func syncTree(root string) (size limits.Bytes, err error) {
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Type()&fs.ModeSymlink != 0 {
			return err
		}
		group.Go(func() error { return durable.OS{}.SyncDir(path) }) // it syncs a file just as well
		info, err := entry.Info()
		if err == nil && !entry.IsDir() {
			size += limits.Bytes(info.Size())
		}
		return err
	})
	return size, errors.Join(err, group.Wait())
}
