package datadir

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/progress"
	"packd/internal/config"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/store/disk"
)

// Import moves the data directory of a stopped server into the cluster. Each step lands whole
// or not at all, and is skipped if it has landed, so a run that failed may be repeated.
func (c Cluster) Import(ctx context.Context, dir string, out io.Writer) error {
	if _, err := os.Stat(filepath.Join(dir, database.FileName)); err != nil {
		return fmt.Errorf("%s is not a single machine's data directory: %w", dir, err)
	}
	machine, err := Open(ctx, dir, config.Fixed(config.Default()), c.Log)
	if err != nil {
		return err
	}
	defer machine.Close()
	entries, err := machine.registerAll(ctx)
	if err != nil {
		return err
	}
	if err := c.importTables(ctx, machine); err != nil {
		return err
	}
	// Protections arrive before what they protect.
	if err := c.node.ImportHooks(ctx, machine.Path); err != nil {
		return fmt.Errorf("import the server-wide hooks: %w", err)
	}
	if err := c.importLFS(ctx, machine, progress.New(out, "Importing LFS objects")); err != nil {
		return fmt.Errorf("import LFS content: %w", err)
	}
	return eachRepo(ctx, entries, progress.New(out, "Importing repositories"), func(e catalog.Entry) error {
		return c.node.Import(ctx, e, machine.layout().DirOf(e))
	})
}

// registerAll gives every repository an entry, and returns those that are live or removed.
func (d *Dir) registerAll(ctx context.Context) ([]catalog.Entry, error) {
	entries, err := d.Store.List(ctx)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		if _, err := d.Store.Find(ctx, e.Path); err != nil {
			return nil, err
		}
	}
	if err := d.Store.Reconcile(ctx); err != nil {
		return nil, err
	}
	entries, err = d.Catalog.List(ctx, catalog.Live, catalog.Removed)
	return slices.DeleteFunc(entries, func(e catalog.Entry) bool {
		_, broken := disk.BrokenLink(d.layout().DirOf(e)) // a removed link holds nothing
		return broken
	}), err
}

// identity is copied with the tables, and so shows where they came from.
func (d *Dir) identity(ctx context.Context) ([]byte, error) {
	return d.DB.Secret(ctx, "identity", func() ([]byte, error) { return []byte(rand.Text()), nil })
}

func (c Cluster) importTables(ctx context.Context, machine *Dir) error {
	ours, err := c.identity(ctx)
	if err != nil {
		return err
	}
	theirs, err := machine.identity(ctx)
	if err != nil || bytes.Equal(ours, theirs) {
		return err
	}
	hasUsers, err := c.Accounts.HasUsers(ctx)
	if err != nil {
		return err
	}
	entries, err := c.node.ListAll(ctx)
	if err != nil {
		return err
	}
	if hasUsers || len(entries) > 0 {
		return errors.New("the cluster has users or repositories of its own: import into a new database, before starting any node")
	}
	return database.CopyTables(ctx, c.DB, machine.DB)
}

func (c Cluster) importLFS(ctx context.Context, machine *Dir, bar *progress.Bar) error {
	defer bar.Close()
	keys, err := machine.LFS.Keys(ctx)
	if err != nil {
		return err
	}
	return c.node.ImportLFS(ctx, machine.layout().LFS(), keys, bar.Update)
}

// eachRepo goes on after a failure, unless that would be every repository's.
func eachRepo(ctx context.Context, entries []catalog.Entry, bar *progress.Bar, work func(catalog.Entry) error) (failures error) {
	defer bar.Close()
	for i, e := range entries {
		if err := work(e); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", e.Path, err))
			if _, outage := database.Outage(err); outage || ctx.Err() != nil {
				break
			}
		}
		bar.Update(i+1, len(entries))
	}
	return failures
}

// Export writes the cluster to a new data directory, which a single machine can serve.
func (c Cluster) Export(ctx context.Context, dir string, out io.Writer) error {
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty: export to a new directory", dir)
	}
	if err := durable.MkdirAll(durable.OS{}, dir, 0o750); err != nil {
		return err
	}
	machine, err := Open(ctx, dir, config.Fixed(config.Default()), c.Log)
	if err != nil {
		return err
	}
	defer machine.Close()
	defer unix.Sync()
	if err := c.node.ExportHooks(ctx, machine.Path); err != nil {
		return fmt.Errorf("export the server-wide hooks: %w", err)
	}
	entries, err := c.node.ListAll(ctx)
	if err != nil {
		return err
	}
	failures := eachRepo(ctx, entries, progress.New(out, "Exporting repositories"), func(e catalog.Entry) error {
		return c.exportRepo(ctx, e.ID, machine.layout().DirOf(e))
	})
	if _, err := c.identity(ctx); err != nil {
		return errors.Join(failures, err)
	}
	// Content is stored before the rows that name it, and pushed before the refs: so this order leaves none out.
	if err := database.CopyTables(ctx, machine.DB, c.DB); err != nil {
		return errors.Join(failures, err)
	}
	bar := progress.New(out, "Exporting LFS objects")
	defer bar.Close()
	return errors.Join(failures, c.node.ExportLFS(ctx, machine.layout().LFS(), bar.Update))
}

func (c Cluster) exportRepo(ctx context.Context, id ident.RepoID, dir string) error {
	err := c.node.Export(ctx, id, dir)
	if err == nil {
		err = disk.SetID(durable.OS{}, dir, id)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return nil
}
