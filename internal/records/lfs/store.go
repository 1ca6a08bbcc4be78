package lfs

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"io"
	"path/filepath"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/records/database"
)

var schema = []string{`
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
);`}

var tablesByRepo = []string{"lfs_objects", "lfs_usage", "lfs_locks"}

// ErrMissing reports an object that the repository does not hold, whatever others do.
var ErrMissing = errors.New("the server does not have this object")

// Store is the LFS objects and locks of all repositories. No content is shared between repositories.
type Store struct {
	db       *database.DB
	content  Content
	fsys     durable.FS
	incoming string
}

// Open brings the tables up to date. Uploads are verified below dataDir, which also keeps them if
// content is nil.
func Open(ctx context.Context, db *database.DB, fsys durable.FS, dataDir string, content Content) (*Store, error) {
	dir := filepath.Join(dataDir, DirName)
	if content == nil {
		content = Disk{FS: fsys, Dir: dir}
	}
	return &Store{db, content, fsys, filepath.Join(dir, "incoming")}, db.Migrate(ctx, "lfs", schema)
}

// Size returns the size of an object, or ErrMissing.
func (s *Store) Size(ctx context.Context, repo ident.Repo, oid OID) (limits.Bytes, error) {
	size, _, err := s.find(ctx, repo, oid)
	return size, err
}

// Missing returns the id that a blob points to if it is a pointer whose content the repository lacks.
// Empty content needs no storing.
func (s *Store) Missing(ctx context.Context, repo ident.Repo, blob []byte) (OID, error) {
	p, ok := ParsePointer(blob)
	if !ok || p.Size == 0 {
		return "", nil
	}
	size, err := s.Size(ctx, repo, p.OID)
	if errors.Is(err, ErrMissing) || err == nil && size != p.Size {
		return p.OID, nil
	}
	return "", err
}

// Read opens an object, or returns ErrMissing.
func (s *Store) Read(ctx context.Context, repo ident.Repo, oid OID) (io.ReadSeekCloser, error) {
	_, key, err := s.find(ctx, repo, oid)
	if err != nil {
		return nil, err
	}
	return s.content.Open(ctx, key)
}

func (s *Store) find(ctx context.Context, repo ident.Repo, oid OID) (size limits.Bytes, key Key, err error) {
	found, err := s.db.Lookup(ctx, `SELECT size, content_key FROM lfs_objects WHERE repo = $1 AND oid = $2`, []any{repo, oid}, &size, &key)
	if err == nil && !found {
		err = ErrMissing
	}
	return size, key, err
}

// Usage is the size of all of a repository's objects.
func (s *Store) Usage(ctx context.Context, repo ident.Repo) (used limits.Bytes, err error) {
	_, err = s.db.Lookup(ctx, `SELECT bytes FROM lfs_usage WHERE repo = $1`, []any{repo}, &used)
	return used, err
}

// Keys lists all content that some repository holds, for copying it elsewhere.
func (s *Store) Keys(ctx context.Context) ([]Key, error) {
	return database.Collect(ctx, s.db, scanKey, `SELECT content_key FROM lfs_objects`)
}

func scanKey(rows *sql.Rows, key *Key) error { return rows.Scan(key) }

func newKey(oid OID) Key { return Key(string(oid[:2]) + "/" + string(oid) + "-" + rand.Text()[:12]) }

// Rename gives a repository's objects and locks to its new path, which must have none.
func (s *Store) Rename(ctx context.Context, from, to ident.Repo) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		for _, table := range tablesByRepo {
			if _, err := tx.ExecContext(ctx, `UPDATE `+table+` SET repo = $1 WHERE repo = $2`, to, from); err != nil {
				return err
			}
		}
		return nil
	})
}

// Remove forgets a repository's objects and locks at once, and then deletes the content.
func (s *Store) Remove(ctx context.Context, repo ident.Repo) error {
	err := s.db.Transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO lfs_garbage SELECT content_key FROM lfs_objects WHERE repo = $1`, repo)
		for _, table := range tablesByRepo {
			if err == nil {
				_, err = tx.ExecContext(ctx, `DELETE FROM `+table+` WHERE repo = $1`, repo)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.deleteGarbage(ctx)
}

// deleteGarbage also finishes what an interrupted removal began.
func (s *Store) deleteGarbage(ctx context.Context) error {
	keys, err := database.Collect(ctx, s.db, scanKey, `SELECT content_key FROM lfs_garbage`)
	if err != nil || len(keys) == 0 {
		return err
	}
	for _, key := range keys {
		if err := s.content.Delete(ctx, key); err != nil {
			return err
		}
	}
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		for _, key := range keys {
			if _, err := tx.ExecContext(ctx, `DELETE FROM lfs_garbage WHERE content_key = $1`, key); err != nil {
				return err
			}
		}
		return nil
	})
}
