package server

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/progress"
	"packd/internal/config"
	"packd/internal/gates/changes"
	"packd/internal/gates/webhook"
	"packd/internal/grasp"
	"packd/internal/records/database"
	"packd/internal/records/lfs"
)

// ImportMachine moves the data directory of a stopped server into d's cluster. Each step lands whole
// or not at all, and is skipped if it has landed, so a run that failed may be repeated.
func (d *Data) ImportMachine(ctx context.Context, dir string, out io.Writer) error {
	if _, err := os.Stat(filepath.Join(dir, database.FileName)); err != nil {
		return fmt.Errorf("%s is not a single machine's data directory: %w", dir, err)
	}
	machine, err := d.openMachine(ctx, dir)
	if err != nil {
		return err
	}
	defer machine.Close()
	if err := d.importTables(ctx, machine); err != nil {
		return err
	}
	// Protections arrive before what they protect.
	if err := d.Cluster.ImportHooks(ctx, machine.Dir); err != nil {
		return err
	}
	store, err := machine.LFS(ctx)
	if err != nil {
		return err
	}
	keys, err := store.Keys(ctx)
	if err != nil {
		return err
	}
	bar := progress.New(out, "Importing LFS objects")
	err = d.Cluster.ImportLFS(ctx, machine.lfsDisk(), keys, bar.Update)
	if bar.Close(); err != nil {
		return err
	}
	return machine.eachRepo(ctx, progress.New(out, "Importing repositories"), func(path ident.Repo) error {
		return d.importRepo(ctx, path, machine.repoDir(path))
	})
}

// openMachine opens a data directory as a single machine's, and gives both sides every feature's tables.
func (d *Data) openMachine(ctx context.Context, dir string) (*Data, error) {
	machine, err := OpenData(ctx, dir, config.Fixed(config.Default()), d.Log)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(machine.migrateAll(ctx), d.migrateAll(ctx)); err != nil {
		return nil, errors.Join(err, machine.Close())
	}
	return machine, nil
}

func (d *Data) migrateAll(ctx context.Context) error {
	var failures [7]error
	_, failures[0] = d.LFS(ctx)
	_, failures[1] = d.PushLog(ctx)
	_, failures[2] = changes.Open(ctx, d.DB, d.Accounts, d.Log)
	_, failures[3] = webhook.Open(ctx, webhook.Options{DB: d.DB})
	_, failures[4] = d.identity(ctx)
	failures[5] = grasp.Migrate(ctx, d.DB)
	failures[6] = d.DB.Migrate(ctx, "acme", acmeSchema)
	return errors.Join(failures[:]...)
}

// identity is copied with the tables, and so shows where they came from.
func (d *Data) identity(ctx context.Context) ([]byte, error) {
	return d.DB.Secret(ctx, "identity", func() ([]byte, error) { return []byte(rand.Text()), nil })
}

func (d *Data) importTables(ctx context.Context, machine *Data) error {
	ours, err := d.identity(ctx)
	if err != nil {
		return err
	}
	theirs, err := machine.identity(ctx)
	if err != nil || bytes.Equal(ours, theirs) {
		return err
	}
	hasUsers, err := d.Accounts.HasUsers(ctx)
	if err != nil {
		return err
	}
	paths, err := d.Host.List(ctx)
	if err != nil {
		return err
	}
	if hasUsers || len(paths) > 0 {
		return errors.New("the cluster has users or repositories of its own: import into a new database, before starting any node")
	}
	return database.CopyTables(ctx, d.DB, machine.DB)
}

func (d *Data) importRepo(ctx context.Context, path ident.Repo, dir string) error {
	same, err := d.Cluster.HoldsRefs(ctx, path, dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return d.Cluster.Add(ctx, path, dir)
	case err == nil && !same:
		return errors.New("it was imported before, and one side has been pushed to since: push the difference with git")
	}
	return err
}

// eachRepo goes on after a failure, unless that would be every repository's.
func (d *Data) eachRepo(ctx context.Context, bar *progress.Bar, work func(ident.Repo) error) error {
	defer bar.Close()
	paths, failures := d.Host.List(ctx)
	for i, path := range paths {
		if err := work(path); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", path, err))
			if _, outage := database.Outage(err); outage || ctx.Err() != nil {
				break
			}
		}
		bar.Update(i+1, len(paths))
	}
	return failures
}

func (d *Data) lfsDisk() lfs.Disk {
	return lfs.Disk{FS: durable.OS{}, Dir: filepath.Join(d.Dir, lfs.DirName)}
}

// ExportMachine writes d's cluster to a new data directory, which a single machine can serve.
func (d *Data) ExportMachine(ctx context.Context, dir string, out io.Writer) error {
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return fmt.Errorf("%s is not empty: export to a new directory", dir)
	}
	if err := durable.MkdirAll(durable.OS{}, dir, 0o750); err != nil {
		return err
	}
	machine, err := d.openMachine(ctx, dir)
	if err != nil {
		return err
	}
	defer machine.Close()
	defer unix.Sync()
	if err := d.Cluster.ExportHooks(ctx, machine.Dir); err != nil {
		return err
	}
	failures := d.eachRepo(ctx, progress.New(out, "Exporting repositories"), func(path ident.Repo) error {
		err := d.Cluster.Export(ctx, path, machine.repoDir(path))
		if err != nil {
			err = errors.Join(err, os.RemoveAll(machine.repoDir(path)))
		}
		return err
	})
	// Content is stored before the rows that name it, and pushed before the refs: so this order leaves none out.
	if err := database.CopyTables(ctx, machine.DB, d.DB); err != nil {
		return errors.Join(failures, err)
	}
	bar := progress.New(out, "Exporting LFS objects")
	defer bar.Close()
	return errors.Join(failures, d.Cluster.ExportLFS(ctx, machine.lfsDisk(), bar.Update))
}
