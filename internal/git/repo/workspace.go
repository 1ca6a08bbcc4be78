package repo

import (
	"errors"
	"io/fs"
	"path/filepath"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/pack"
)

// Git's own tools clear stale directories that begin "tmp_"; the rest tells ours from theirs.
const workspacePrefix = "tmp_objdir-incoming-packd"

// Workspace is a private object directory inside the repository, from which packs are published.
type Workspace struct {
	repo    *Repo
	scratch *durable.Scratch         // nil until makeDir
	files   map[string]*durable.Lock // made by writeSmall, and not yet moved
	keeps   map[string]*durable.Lock
	copies  []*pack.Ingested // made by Reserve
	taken   []string         // the stems that the pack last reserved could not have
}

// NewWorkspace makes a workspace. Close it.
func (r *Repo) NewWorkspace() (*Workspace, error) {
	w := r.newLazyWorkspace()
	if err := w.makeDir(); err != nil {
		return nil, err
	}
	return w, nil
}

// newLazyWorkspace returns a workspace that has no directory until makeDir. Close it.
func (r *Repo) newLazyWorkspace() *Workspace {
	return &Workspace{repo: r, files: map[string]*durable.Lock{}, keeps: map[string]*durable.Lock{}}
}

func (w *Workspace) hasDir() bool { return w.scratch != nil }

func (w *Workspace) makeDir() error {
	if w.hasDir() {
		return nil
	}
	fsys := w.repo.options.FS
	scratch, err := durable.NewScratch(fsys, w.repo.ObjectDir(), workspacePrefix)
	if err != nil {
		return err
	}
	if err := fsys.Mkdir(filepath.Join(scratch.Dir, "pack"), 0o777); err != nil {
		scratch.Close()
		return err
	}
	w.scratch = scratch
	return nil
}

// Dir is the workspace's absolute path.
func (w *Workspace) Dir() string { return w.scratch.Dir }

// PackDir is where its packs are written.
func (w *Workspace) PackDir() string { return filepath.Join(w.scratch.Dir, "pack") }

// Ingester writes packs into the workspace, with no limits. While that has no directory, a small pack stays in memory.
func (w *Workspace) Ingester() *pack.Ingester {
	ingester := &pack.Ingester{FS: w.repo.options.FS, Format: w.repo.format, Limits: limits.None()}
	if w.hasDir() {
		ingester.Dir = w.PackDir()
		return ingester
	}
	ingester.Dir = w.repo.ObjectDir()
	ingester.MakeDir = func() (string, error) {
		if err := w.makeDir(); err != nil {
			return "", err
		}
		return w.PackDir(), nil
	}
	return ingester
}

// writeSmall gives a pack two files of its own in the object directory, which costs far less than a
// directory for them. They are named as workspaces are, so a sweep finds them.
func (w *Workspace) writeSmall(p *pack.Small) (*pack.Ingested, error) {
	stem := durable.TempName(w.repo.ObjectDir(), workspacePrefix)
	return p.Write(stem, func(path string) (durable.File, error) {
		file, lock, err := durable.CreateScratchFile(w.repo.options.FS, path, 0o444)
		w.files[path] = lock
		return file, err
	})
}

// Close removes what was not published, and lets repacks have what was. What it fails to remove,
// the next sweep does.
func (w *Workspace) Close() {
	fsys := w.repo.options.FS
	for path, lock := range w.files {
		_ = fsys.Remove(path)
		lock.Release()
	}
	clear(w.files)
	for path, lock := range w.keeps {
		lock.Release()
		_ = durable.IfUnlocked(path, w.repo.dropKeep)
	}
	clear(w.keeps)
	for _, copied := range w.copies {
		copied.Close()
	}
	if w.hasDir() {
		_ = fsys.Remove(w.PackDir()) // it is mostly empty by now, and this is quicker than a walk
		w.scratch.Close()
	}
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
