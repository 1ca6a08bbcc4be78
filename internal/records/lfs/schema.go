package lfs

import (
	"context"
	"database/sql"
	"time"

	"packd/internal/base/ident"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

// Schema is the tables of objects and locks. An object that was pruned, or whose repository was deleted,
// keeps its row, with no repo_id, until its content is deleted too.
// A lock's owner_name is for when its owner is gone.
var Schema = database.Schema{Component: "lfs", Steps: []database.Step{
	database.SQL(`
		CREATE TABLE lfs_objects (
			repo        TEXT NOT NULL,
			oid         TEXT NOT NULL,
			size        BIGINT NOT NULL,
			content_key TEXT NOT NULL,
			PRIMARY KEY (repo, oid)
		);
		CREATE TABLE lfs_usage (
			repo  TEXT PRIMARY KEY,
			bytes BIGINT NOT NULL
		);
		CREATE TABLE lfs_garbage (
			content_key TEXT PRIMARY KEY
		);
		CREATE TABLE lfs_locks (
			id        SERIAL_KEY,
			repo      TEXT NOT NULL,
			path      TEXT NOT NULL,
			owner     TEXT NOT NULL,
			locked_at BIGINT NOT NULL,
			UNIQUE (repo, path)
		)`),
	database.Rebuild("lfs_objects", "", `
		CREATE TABLE lfs_objects (
			repo_id     TEXT REFERENCES repos (id) ON DELETE SET NULL,
			oid         TEXT NOT NULL,
			size        BIGINT NOT NULL,
			content_key TEXT NOT NULL,
			UNIQUE (repo_id, oid)
		);
		INSERT INTO lfs_objects SELECT r.id, o.oid, o.size, o.content_key FROM "old" o JOIN repos r ON r.path = o.repo;
		INSERT INTO lfs_objects SELECT NULL, content_key, 0, content_key FROM lfs_garbage;
		DROP TABLE lfs_garbage`),
	database.Rebuild("lfs_usage", "", `
		CREATE TABLE lfs_usage (
			repo_id TEXT PRIMARY KEY REFERENCES repos (id) ON DELETE CASCADE,
			bytes   BIGINT NOT NULL
		);
		INSERT INTO lfs_usage SELECT r.id, o.bytes FROM "old" o JOIN repos r ON r.path = o.repo`),
	database.Rebuild("lfs_locks", "id", `
		CREATE TABLE lfs_locks (
			id         SERIAL_KEY,
			repo_id    TEXT NOT NULL REFERENCES repos (id) ON DELETE CASCADE,
			path       TEXT NOT NULL,
			owner      TEXT REFERENCES users (name) ON DELETE SET NULL ON UPDATE CASCADE,
			owner_name TEXT NOT NULL,
			locked_at  BIGINT NOT NULL,
			UNIQUE (repo_id, path)
		);
		INSERT INTO lfs_locks SELECT o.id, r.id, o.path, u.name, o.owner, o.locked_at
			FROM "old" o JOIN repos r ON r.path = o.repo LEFT JOIN users u ON u.name = o.owner`),
	addUsedAt,
}}

// addUsedAt gives the objects that exist a whole grace period.
func addUsedAt(ctx context.Context, tx *sql.Tx, _ database.Dialect) error {
	_, err := tx.ExecContext(ctx, `ALTER TABLE lfs_objects ADD COLUMN used_at BIGINT NOT NULL DEFAULT 0`)
	if err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, `UPDATE lfs_objects SET used_at = $1`, time.Now().UnixMicro())
	return err
}

// Tables are those that refer to a repository.
var Tables = []catalog.Table{
	{Name: "lfs_objects", Noun: "LFS objects", Key: "oid", AfterAdopt: recountUsage},
	{Name: "lfs_locks", Noun: "LFS locks", Key: "path"},
}

func recountUsage(ctx context.Context, tx *sql.Tx, id ident.RepoID) error {
	_, err := tx.ExecContext(ctx, `INSERT INTO lfs_usage (repo_id, bytes)
		VALUES ($1, (SELECT coalesce(sum(size), 0) FROM lfs_objects WHERE repo_id = $1))
		ON CONFLICT (repo_id) DO UPDATE SET bytes = excluded.bytes`, id)
	return err
}
