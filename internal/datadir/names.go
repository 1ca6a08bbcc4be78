package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/datadir/lint"
	"packd/internal/records/database"
	"packd/internal/store/disk"
)

// RepoPaths lists the paths of the live repositories. The list is never nil.
func (d *Dir) RepoPaths(ctx context.Context) ([]ident.Repo, error) {
	entries, err := d.Store.List(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the repositories: %w", err)
	}
	paths := make([]ident.Repo, len(entries))
	for i, e := range entries {
		paths[i] = e.Path
	}
	return paths, nil
}

// UserNames lists the users' names. The list is never nil.
func (d *Dir) UserNames(ctx context.Context) ([]ident.User, error) {
	users, err := d.Users(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the users: %w", err)
	}
	names := make([]ident.User, len(users))
	for i, user := range users {
		names[i] = user.Name
	}
	return names, nil
}

// ReadNames lists a data directory's repositories and users, and nothing if there is no data.
// Unlike Open, it creates no database and upgrades none.
func ReadNames(ctx context.Context, path string, cfg *config.Live, log *slog.Logger) (names lint.Names, err error) {
	exists, err := hasCurrentDatabase(ctx, path, cfg.Current().Cluster)
	if err != nil || !exists {
		return names, err
	}
	d, err := Open(ctx, path, cfg, log)
	if err != nil {
		return names, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	if names.Repos, err = d.RepoPaths(ctx); err != nil {
		return names, err
	}
	names.Users, err = d.UserNames(ctx)
	return names, err
}

func hasCurrentDatabase(ctx context.Context, path string, settings *config.Cluster) (bool, error) {
	needed := path
	if settings == nil {
		needed = filepath.Join(path, database.FileName)
	}
	if _, err := os.Stat(needed); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	db, err := connect(ctx, path, settings)
	if err != nil {
		return false, err
	}
	defer db.Close()
	versions, err := database.Versions(ctx, db)
	if err != nil {
		return false, fmt.Errorf("read the database's version: %w", err)
	}
	for _, c := range components(disk.Layout(path), settings != nil) {
		if versions[c.schema.Component] < len(c.schema.Steps) {
			return false, errors.New("the data is from an earlier release, and is upgraded when the server starts")
		}
	}
	return true, nil
}
