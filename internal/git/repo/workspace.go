package repo

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/base/mapped"
	"packd/internal/git/pack"
)

// Git's own tools clear stale directories that begin "tmp_"; the rest tells ours from theirs.
const workspacePrefix = "tmp_objdir-incoming-packd"

// Workspace is a private object directory inside the repository, from which packs are published.
type Workspace struct {
	repo    *Repo
	scratch *durable.Scratch
	keeps   map[string]*durable.Lock
}

// NewWorkspace makes a workspace. Close it.
func (r *Repo) NewWorkspace() (*Workspace, error) {
	scratch, err := durable.NewScratch(r.options.FS, r.ObjectDir(), workspacePrefix)
	if err != nil {
		return nil, err
	}
	w := &Workspace{repo: r, scratch: scratch, keeps: map[string]*durable.Lock{}}
	if err := r.options.FS.Mkdir(w.PackDir(), 0o777); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Dir is the workspace's absolute path.
func (w *Workspace) Dir() string { return w.scratch.Dir }

// PackDir is where its packs are written.
func (w *Workspace) PackDir() string { return filepath.Join(w.scratch.Dir, "pack") }

// Close removes what was not published, and lets repacks have what was. What it fails to remove,
// the next sweep does.
func (w *Workspace) Close() {
	for path, lock := range w.keeps {
		lock.Release()
		_ = durable.IfUnlocked(path, w.repo.dropKeep)
	}
	clear(w.keeps)
	_ = w.repo.options.FS.Remove(w.PackDir()) // it is mostly empty by now, and this is quicker than a walk
	w.scratch.Close()
}

// Publish moves a pack into the repository, durably, with the files of the given extensions. Until
// Close, a .keep file shields it from any repack. sync makes the pack's content durable.
// It returns the pack's new stem.
func (w *Workspace) Publish(stem string, sync func() error, extensions ...string) (string, error) {
	target, err := w.reserve(stem, sync)
	if err == nil {
		// Otherwise a power cut could keep the pack, and lose both its index and the .keep file that
		// marks it as left over. A push does without this wait, and risks that much space.
		err = w.repo.syncPackDir()
	}
	if err == nil {
		err = w.moveIn(stem, target, extensions)
	}
	if err != nil {
		return "", err
	}
	return target, w.repo.syncPackDir()
}

func (r *Repo) syncPackDir() error { return r.dirs.Sync(r.options.FS, r.PackDir()) }

// reserve syncs a pack and puts its .keep file in place. That is a second name for the pack's index,
// which costs no new file and no sync, and tells it from anybody else's.
func (w *Workspace) reserve(stem string, sync func() error) (target string, err error) {
	target = filepath.Join(w.repo.PackDir(), filepath.Base(stem))
	if err := errors.Join(sync(), w.repo.EnsureDir(w.repo.PackDir())); err != nil {
		return "", err
	}
	return target, w.placeKeep(stem+".idx", target+".keep")
}

func (w *Workspace) moveIn(stem, target string, extensions []string) error {
	for _, extension := range extensions { // these may differ for one pack, and the newer is right
		if err := w.move(stem+extension, target+extension); err != nil {
			return err
		}
	}
	// Readers find packs by their index, so that goes last.
	if err := w.place(stem+".pack", target+".pack"); err != nil {
		return err
	}
	return w.place(stem+".idx", target+".idx")
}

// EnsureDir makes one directory of the repository, durably. It never makes the parents, which
// would bring back part of a repository that was just removed.
func (r *Repo) EnsureDir(dir string) error {
	if isDir(dir) {
		return nil
	}
	if err := r.options.FS.Mkdir(dir, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return errors.Join(r.sharing.Apply(dir), r.options.FS.SyncDir(filepath.Dir(dir)))
}

// placeKeep holds the .keep file at to. All who publish the same pack share it, and the last removes it.
func (w *Workspace) placeKeep(from, to string) error {
	for w.keeps[to] == nil {
		if err := w.repo.options.FS.Link(from, to); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		before, _ := os.Lstat(to)
		ours := isOurKeep(to)
		if now, _ := os.Lstat(to); !ours && os.SameFile(before, now) {
			return nil // someone else's, which does the same job
		}
		lock, err := durable.Flock(to, durable.Shared)
		if err != nil && !filestamp.IsAbsent(err) {
			return err
		}
		if after, _ := os.Lstat(to); err == nil && os.SameFile(before, after) {
			w.keeps[to] = lock
		} else {
			lock.Release() // it was removed before it could be held
		}
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !filestamp.IsAbsent(err)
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

// place never overwrites: a file of that name must already have the same bytes.
func (w *Workspace) place(from, to string) error {
	if _, err := os.Lstat(to); err == nil {
		return sameContent(from, to)
	}
	return w.move(from, to)
}

func (w *Workspace) move(from, to string) error {
	if err := w.repo.sharing.Apply(from); err != nil {
		return err
	}
	return w.repo.options.FS.Rename(from, to)
}

func sameContent(a, b string) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	var regions [2]mapped.Region
	for i, path := range []string{a, b} {
		if regions[i], _, err = mapped.Open(path); err != nil {
			return err
		}
		defer regions[i].Release()
	}
	if !bytes.Equal(regions[0].Data, regions[1].Data) {
		return fmt.Errorf("%s is already stored, with other content: it may be damaged", filepath.Base(b))
	}
	return nil
}

// sweep removes the workspaces and .keep files of dead processes.
func (r *Repo) sweep() error {
	workspaces := durable.SweepScratch(r.options.FS, r.ObjectDir(), workspacePrefix)
	keeps := durable.ForUnlocked(r.PackDir(), isOurKeep, r.dropKeep)
	return errors.Join(workspaces, keeps)
}

func isOurKeep(path string) bool {
	return strings.HasSuffix(path, ".keep") && pack.IsIndex(path)
}
