package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"packd/internal/config"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/store/disk"
)

// ErrNoData reports a directory that is most likely not the one that was meant.
var ErrNoData = errors.New("holds no server's data")

// IsNew reports whether a directory has yet to be made, or Open would start it from nothing.
func IsNew(path string, cfg *config.Config) bool {
	if cfg.Cluster != nil {
		return isMissing(path)
	}
	if !isMissing(filepath.Join(path, database.FileName)) {
		return false
	}
	repos, _ := disk.Layout(path).Paths() // Open reports a folder that cannot be read
	return len(repos) == 0
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// requireData refuses the empty database that an earlier command left in the wrong directory.
func (d *Dir) requireData(ctx context.Context) error {
	if hasUsers, err := d.Accounts.HasUsers(ctx); err != nil || hasUsers {
		return err
	}
	if live, err := d.Store.List(ctx); err != nil || len(live) > 0 {
		return err
	}
	if kept, err := d.Catalog.List(ctx, catalog.Removed, catalog.Missing); err != nil || len(kept) > 0 {
		return err
	}
	return fmt.Errorf("%s %w, neither a user nor a repository", d.Path, ErrNoData)
}
