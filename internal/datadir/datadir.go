// Package datadir opens a data directory, and holds every operation on it. Commands only parse and
// print. A method here does as it is told: deciding who may call it is up to the caller.
package datadir

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"

	"packd/internal/base/durable"
	"packd/internal/config"
	"packd/internal/datadir/backup"
	"packd/internal/gates/changes"
	"packd/internal/gates/pushlog"
	"packd/internal/gates/webhook"
	"packd/internal/git/repo"
	"packd/internal/grasp"
	"packd/internal/host"
	"packd/internal/nostr"
	"packd/internal/records/account"
	"packd/internal/records/acmecache"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/records/lfs"
	"packd/internal/records/quota"
	"packd/internal/store"
	"packd/internal/store/cluster"
	"packd/internal/store/cluster/ledger"
	"packd/internal/store/disk"
)

// Dir is an open data directory.
type Dir struct {
	Path     string // absolute
	Config   *config.Live
	Log      *slog.Logger
	DB       *database.DB
	Accounts *account.Store
	Catalog  *catalog.Catalog
	Store    store.Store
	LFS      *lfs.Store
	PushLog  *pushlog.Log
}

// component is one part's share of the database.
type component struct {
	schema database.Schema
	tables []catalog.Table // those whose rows a repository can adopt
}

// components lists them all, each after those that it refers to.
func components(layout disk.Layout, inCluster bool) []component {
	onDisk := layout.MayHold
	if inCluster {
		onDisk = nil
	}
	all := []component{
		{catalog.Schema(onDisk), []catalog.Table{catalog.Redirects}},
		{account.Schema, []catalog.Table{account.Grants}},
		{lfs.Schema, lfs.Tables},
		{changes.Schema, []catalog.Table{changes.Table}},
		{pushlog.Schema, []catalog.Table{pushlog.Table}},
		{schema: quota.Schema},
		{schema: webhook.Schema},
		{schema: nostr.Schema},
		{schema: grasp.Schema},
		{schema: acmecache.Schema},
		{schema: database.SecretSchema},
	}
	if inCluster {
		all = append(all, component{schema: ledger.Schema})
	}
	return all
}

// Open opens an existing directory, and upgrades what an earlier release wrote. Close it.
func Open(ctx context.Context, path string, cfg *config.Live, log *slog.Logger) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	db, err := openDatabase(ctx, path, cfg.Current().Cluster, log)
	if err != nil {
		return nil, err
	}
	repos := catalog.New(db)
	s, err := openStore(ctx, path, cfg.Current(), repos, log)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	d := &Dir{
		Path: path, Config: cfg, Log: log, DB: db, Accounts: account.New(db), Catalog: repos, Store: s,
		LFS: lfs.New(db, durable.OS{}, path, s.LFSContent()), PushLog: pushlog.New(db, log),
	}
	if err := d.Markers().Recover(ctx, s); err != nil {
		log.Warn("could not clear up after an earlier first push", "error", err)
	}
	return d, nil
}

func connect(ctx context.Context, path string, settings *config.Cluster) (*database.DB, error) {
	if settings == nil {
		return database.OpenSQLite(ctx, filepath.Join(path, database.FileName))
	}
	return database.OpenPostgres(ctx, string(settings.Postgres))
}

func openDatabase(ctx context.Context, path string, settings *config.Cluster, log *slog.Logger) (*database.DB, error) {
	db, err := connect(ctx, path, settings)
	if err != nil {
		return nil, err
	}
	var schemas []database.Schema
	for _, c := range components(disk.Layout(path), settings != nil) {
		schemas = append(schemas, c.schema)
	}
	before, _ := database.Versions(ctx, db) // a new database has none
	if err := db.Migrate(ctx, schemas...); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	if len(before) > 0 && slices.ContainsFunc(schemas, func(s database.Schema) bool { return before[s.Component] < len(s.Steps) }) {
		log.Warn("upgraded the data of an earlier release; restart any older packd that is running on it with this one")
	}
	return db, nil
}

func openStore(ctx context.Context, path string, cfg *config.Config, repos *catalog.Catalog, log *slog.Logger) (store.Store, error) {
	options := repo.Options{Limits: cfg.Limits}
	if cfg.Cluster == nil {
		return disk.Open(ctx, disk.Options{Dir: path, Catalog: repos, Repo: options, Log: log})
	}
	return cluster.Open(ctx, cluster.Options{Dir: path, Config: *cfg.Cluster, Catalog: repos, Repo: options, Log: log})
}

// Close releases everything.
func (d *Dir) Close() error { return errors.Join(d.Store.Close(), d.DB.Close()) }

// Markers are those of the first pushes that run on this machine.
func (d *Dir) Markers() host.Markers { return host.Markers{Dir: d.layout().Root(), FS: durable.OS{}} }

func (d *Dir) layout() disk.Layout { return disk.Layout(d.Path) }

// Backup copies all data to a new directory. progress is told how many of the repositories are done.
func (d *Dir) Backup(ctx context.Context, dest string, progress func(done, total int)) (backup.Result, error) {
	if d.Config.Current().Cluster == nil {
		if err := d.requireData(ctx); err != nil {
			return backup.Result{}, err
		}
	}
	return backup.Run(ctx, backup.Source{Dir: d.Path, DB: d.DB, Store: d.Store, Catalog: d.Catalog}, dest, progress)
}
