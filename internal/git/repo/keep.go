package repo

import (
	"errors"
	"io"
	"os"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/git/pack"
)

// A .keep file of ours begins as a pack index does, which tells it from anybody else's. Its maker holds
// a lock on it, so one that can be locked is left over.

// placeKeep makes a locked .keep file, or fails with fs.ErrExist. It is a second name for the pack's
// synced index, which costs no new file and no sync.
func (r *Repo) placeKeep(index, keep string) (*durable.Lock, error) {
	lock, err := durable.Flock(index, durable.Shared)
	if err != nil {
		return nil, err
	}
	if err = r.options.FS.Link(index, keep); err == nil {
		return lock, nil
	}
	lock.Release()
	if durable.NoHardLinks(err) {
		return r.writeKeep(keep)
	}
	return nil, err
}

// writeKeep locks the file while it is empty, and so not yet ours to a sweep.
func (r *Repo) writeKeep(keep string) (*durable.Lock, error) {
	file, err := r.options.FS.Create(keep, 0o444)
	if err != nil {
		return nil, err
	}
	lock, err := durable.Flock(keep, durable.Shared)
	if err == nil {
		_, err = io.WriteString(file, pack.IndexSignature)
	}
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		lock.Release()
		return nil, errors.Join(err, r.options.FS.Remove(keep))
	}
	return lock, nil
}

func isOurKeep(path string) bool {
	return strings.HasSuffix(path, ".keep") && pack.IsIndex(path)
}

// dropKeep removes a .keep file of ours, and its pack too if that was never published whole.
func (r *Repo) dropKeep(path string) error {
	fsys, stem := r.options.FS, strings.TrimSuffix(path, ".keep")
	if !exists(stem+".pack") || !exists(stem+".idx") {
		if err := errors.Join(fsys.RemoveAll(stem+".idx"), fsys.RemoveAll(stem+".pack"), fsys.RemoveAll(stem+".mtimes")); err != nil {
			return err
		}
	}
	return fsys.Remove(path)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !filestamp.IsAbsent(err)
}
