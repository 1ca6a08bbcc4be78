package repo

import (
	"errors"
	"io/fs"
	"path/filepath"

	"packd/internal/base/durable"
	"packd/internal/git/pack"
)

// Git's own tools clear stale directories that begin "tmp_"; the rest tells ours from theirs.
const workspacePrefix = "tmp_objdir-incoming-packd"

// Workspace is a private object directory inside the repository, from which packs are published.
type Workspace struct {
	repo    *Repo
	scratch *durable.Scratch
	keeps   map[string]*durable.Lock
	copies  []*pack.Ingested // made by Reserve
	taken   []string         // the stems that the pack last reserved could not have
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
	for _, copied := range w.copies {
		copied.Close()
	}
	_ = w.repo.options.FS.Remove(w.PackDir()) // it is mostly empty by now, and this is quicker than a walk
	w.scratch.Close()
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

// sweep removes the workspaces and .keep files of dead processes.
func (r *Repo) sweep() error {
	workspaces := durable.SweepScratch(r.options.FS, r.ObjectDir(), workspacePrefix)
	keeps := durable.ForUnlocked(r.PackDir(), isOurKeep, r.dropKeep)
	return errors.Join(workspaces, keeps)
}
