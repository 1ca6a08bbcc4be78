package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/records/lfs"
	"packd/internal/store"
	"packd/internal/store/cluster/ledger"
)

// ListAll returns the live repositories and the removed ones.
func (n *Node) ListAll(ctx context.Context) ([]catalog.Entry, error) {
	return n.listStored(ctx, catalog.Live, catalog.Removed)
}

// Export writes a repository as it is now to dir, as a plain bare one.
func (n *Node) Export(ctx context.Context, id ident.RepoID, dir string) error {
	defer n.pool.Forget(dir)
	return n.catchUp(ctx, newReplica(id, dir), latest)
}

// Import copies a single machine's repository from dir, unless an earlier run has. Its entry is in
// the catalog already, unless the machine has got it since that run.
func (n *Node) Import(ctx context.Context, e catalog.Entry, dir string) error {
	ours, err := n.catalog.Get(ctx, e.ID)
	if err == nil && ours.ID == "" && e.State == catalog.Live {
		ours, err = n.catalog.At(ctx, e.Path)
	}
	switch {
	case err != nil, ours.ID == "" && e.State != catalog.Live:
		return err
	case ours.ID == "":
		return n.publish(ctx, store.Creation{Path: e.Path}.Entry(), nil, dir)
	}
	same, err := n.holdsRefs(ctx, ours.ID, dir)
	switch {
	case errors.Is(err, ledger.ErrMissing):
		return n.add(ctx, ours.ID, dir)
	case err == nil && !same:
		return errors.New("it was imported before, and one side has been pushed to since: push the difference with git")
	}
	return err
}

// holdsRefs reports whether the cluster's repository has exactly the refs of the one in dir.
func (n *Node) holdsRefs(ctx context.Context, id ident.RepoID, dir string) (bool, error) {
	state, err := n.ledger.Read(ctx, id, 0)
	if err != nil {
		return false, err
	}
	local, err := repo.Open(dir, n.options)
	if err != nil {
		return false, err
	}
	defer local.Close()
	now, err := local.Refs().Snapshot()
	return err == nil && len(differences(now, state)) == 0, err
}

// ImportHooks shares the server-wide hooks of a data directory.
func (n *Node) ImportHooks(ctx context.Context, dir string) error {
	hooks := ledger.Settings{}
	if err := readSettingTree(dir, "hooks", hooks); err != nil {
		return err
	}
	for name, file := range hooks {
		if err := n.ChangeSetting(ctx, ledger.Everywhere, name, &file); err != nil {
			return err
		}
	}
	return nil
}

// ExportHooks writes the server-wide hooks below a data directory that has none.
func (n *Node) ExportHooks(ctx context.Context, dataDir string) error {
	hooks, err := n.Settings(ctx, ledger.Everywhere)
	if err != nil {
		return err
	}
	return writeSettings(dataDir, hooks)
}

// ImportLFS uploads those of the keys that the cluster lacks, and leaves the files as they are.
func (n *Node) ImportLFS(ctx context.Context, from lfs.Disk, keys []lfs.Key, progress func(done, total int)) error {
	present, err := n.ledger.ListLFS(ctx)
	if err != nil {
		return err
	}
	has := map[lfs.Key]bool{}
	for _, f := range present {
		has[lfs.Key(f.Name)] = true
	}
	keys = slices.DeleteFunc(slices.Clone(keys), func(key lfs.Key) bool { return has[key] })
	for i, key := range keys {
		if err := n.LFSContent().Put(ctx, key, from.Path(key)); err != nil {
			return err
		}
		progress(i+1, len(keys))
	}
	return nil
}

// ExportLFS downloads all LFS content.
func (n *Node) ExportLFS(ctx context.Context, to lfs.Disk, progress func(done, total int)) error {
	files, err := n.ledger.ListLFS(ctx)
	if err != nil {
		return err
	}
	for i, f := range files {
		if !filepath.IsLocal(f.Name) {
			return fmt.Errorf("the cluster lists LFS content under the bad key %q", f.Name)
		}
		path := to.Path(lfs.Key(f.Name))
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.RemoveAll(path)); err != nil {
			return err
		}
		if err := n.download(ctx, f, path); err != nil {
			return err
		}
		progress(i+1, len(files))
	}
	return nil
}
