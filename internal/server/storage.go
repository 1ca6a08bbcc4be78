package server

import (
	"context"
	"path/filepath"

	"packd/internal/database"
	"packd/internal/host"
)

// openStorage opens the database, and decides where repositories are kept.
func (d *Data) openStorage(ctx context.Context, _ *host.Options) (err error) {
	if d.DB, err = database.OpenSQLite(ctx, filepath.Join(d.Dir, database.FileName)); err == nil {
		d.OnClose(d.DB.Close)
	}
	return err
}
