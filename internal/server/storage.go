package server

import (
	"context"
	"path/filepath"

	"packd/internal/host"
	"packd/internal/records/database"
	"packd/internal/store/cluster"
)

// openStorage opens the database, and decides where repositories are kept.
func (d *Data) openStorage(ctx context.Context, options *host.Options) (err error) {
	settings := d.Config.Current().Cluster
	if settings == nil {
		d.DB, err = database.OpenSQLite(ctx, filepath.Join(d.Dir, database.FileName))
	} else {
		d.DB, err = database.OpenPostgres(ctx, string(settings.Postgres))
	}
	if err != nil {
		return err
	}
	if d.OnClose(d.DB.Close); settings == nil {
		return nil
	}
	d.Cluster, err = cluster.Open(ctx, cluster.Options{Dir: d.Dir, Config: *settings, DB: d.DB, Repo: options.Repo, Log: d.Log})
	if err != nil {
		return err
	}
	d.OnClose(d.Cluster.Close)
	options.Store, options.Pool = d.Cluster, d.Cluster.Pool
	return nil
}
