package catalog

import (
	"context"
	"database/sql"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

// Schema is the catalog's tables. It must be migrated before the components that refer to it.
// onDisk reports whether a repository's directory exists; it is nil in a cluster.
func Schema(onDisk func(ident.Repo) bool) database.Schema {
	return database.Schema{Component: "catalog", Steps: []database.Step{
		database.SQL(`
			CREATE TABLE repos (
				id       TEXT PRIMARY KEY,
				path     TEXT NOT NULL,
				folded   TEXT NOT NULL,
				state    TEXT NOT NULL,
				since    BIGINT NOT NULL,
				by_path  BIGINT NOT NULL,
				copy_of  TEXT NOT NULL,
				public   BIGINT NOT NULL,
				git_push BIGINT NOT NULL,
				refs_for BIGINT NOT NULL
			);
			CREATE UNIQUE INDEX repos_live ON repos (path) WHERE state = 'live';
			CREATE INDEX repos_not_live ON repos (state) WHERE state <> 'live';
			CREATE INDEX repos_by_path ON repos (by_path) WHERE by_path = 1;
			CREATE INDEX repos_folded ON repos (folded);
			CREATE TABLE repo_redirects (
				path    TEXT PRIMARY KEY,
				folded  TEXT NOT NULL,
				repo_id TEXT NOT NULL REFERENCES repos (id) ON DELETE CASCADE
			);
			CREATE INDEX repo_redirects_folded ON repo_redirects (folded);
			CREATE INDEX repo_redirects_repo ON repo_redirects (repo_id)`),
		func(ctx context.Context, tx *sql.Tx, _ database.Dialect) error {
			return addFormat1Paths(ctx, tx, onDisk)
		},
	}}
}

// format1Tables are those that name a repository by its path in version 1 of their components.
var format1Tables = []struct{ component, name string }{
	{"account", "repo_settings"}, {"account", "grants"}, {"changes", "changes"},
	{"lfs", "lfs_objects"}, {"lfs", "lfs_usage"}, {"lfs", "lfs_locks"}, {"pushlog", "push_log"},
}

// addFormat1Paths adds one entry for each path, which the other components then join their rows with.
func addFormat1Paths(ctx context.Context, tx *sql.Tx, onDisk func(ident.Repo) bool) error {
	versions, err := database.Versions(ctx, tx)
	if err != nil {
		return err
	}
	entries := map[ident.Repo]Entry{}
	if versions["cluster"] == 1 {
		_, err := database.Collect(ctx, tx, func(rows *sql.Rows, e *Entry) error {
			err := rows.Scan(&e.ID, &e.Path)
			entries[e.Path] = Entry{ID: e.ID, Path: e.Path, State: Live}
			return err
		}, `SELECT id, path FROM cluster_repos WHERE path <> '-'`)
		if err != nil {
			return err
		}
	}
	for _, table := range format1Tables {
		if versions[table.component] != 1 {
			continue
		}
		paths, err := database.Column[ident.Repo](ctx, tx, `SELECT DISTINCT repo FROM `+table.name)
		if err != nil {
			return err
		}
		for _, path := range paths {
			switch _, known := entries[path]; {
			case known:
			case onDisk != nil && onDisk(path):
				entries[path] = Entry{ID: ident.NewRepoID(), Path: path, State: Live, ByPath: true}
			case table.name != "push_log": // a refused first push has a log entry, and no repository
				entries[path] = Entry{ID: ident.NewRepoID(), Path: path, State: Missing}
			}
		}
	}
	for _, e := range entries {
		if err := insert(ctx, tx, e); err != nil {
			return err
		}
	}
	return nil
}
