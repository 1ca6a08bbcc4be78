package lfs

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/records/database"
	"packd/internal/records/quota"
)

// ErrMissing reports an object that the repository does not hold, whatever others do.
var ErrMissing = errors.New("the server does not have this object")

// Store is the LFS objects and locks of all repositories. No content is shared between repositories.
type Store struct {
	db       *database.DB
	content  Content
	fsys     durable.FS
	incoming string
	claims   *quota.Claims
	usage    database.Memo[ident.RepoID, limits.Bytes]
}

// New needs Schema and quota.Schema. Uploads are verified below dataDir.
func New(db *database.DB, fsys durable.FS, dataDir string, content Content) *Store {
	return &Store{db: db, content: content, fsys: fsys, incoming: filepath.Join(dataDir, DirName, "incoming"), claims: quota.New(db)}
}

// Size returns the size of an object, or ErrMissing.
func (s *Store) Size(ctx context.Context, repo ident.RepoID, oid OID) (limits.Bytes, error) {
	size, _, err := s.find(ctx, repo, oid)
	return size, err
}

// Missing returns the id that a blob points to if it is a pointer whose content the repository lacks.
// Empty content needs no storing.
func (s *Store) Missing(ctx context.Context, repo ident.RepoID, blob []byte) (OID, error) {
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
func (s *Store) Read(ctx context.Context, repo ident.RepoID, oid OID) (io.ReadSeekCloser, error) {
	_, key, err := s.find(ctx, repo, oid)
	if err != nil {
		return nil, err
	}
	content, err := s.content.Open(ctx, key)
	if err != nil {
		return nil, fmt.Errorf("open the LFS object %s: %w", oid, err)
	}
	return content, nil
}

func (s *Store) find(ctx context.Context, repo ident.RepoID, oid OID) (size limits.Bytes, key Key, err error) {
	found, err := s.db.Lookup(ctx, `SELECT size, content_key FROM lfs_objects WHERE repo_id = $1 AND oid = $2`, []any{repo, oid}, &size, &key)
	if err != nil {
		return 0, "", fmt.Errorf("look up the LFS object %s: %w", oid, err)
	}
	if !found {
		return 0, "", ErrMissing
	}
	return size, key, nil
}

// Usage is the size of all of a repository's objects.
func (s *Store) Usage(ctx context.Context, repo ident.RepoID) (used limits.Bytes, err error) {
	used, err = s.usage.Get(s.db, repo, func() (stored limits.Bytes, err error) {
		_, err = s.db.Lookup(ctx, `SELECT bytes FROM lfs_usage WHERE repo_id = $1`, []any{repo}, &stored)
		return stored, err
	})
	if err != nil {
		return 0, fmt.Errorf("look up the size of the LFS objects: %w", err)
	}
	return used, nil
}

// Keys lists all content that some repository holds, for copying it elsewhere.
func (s *Store) Keys(ctx context.Context) ([]Key, error) {
	keys, err := database.Column[Key](ctx, s.db, `SELECT content_key FROM lfs_objects WHERE repo_id IS NOT NULL`)
	if err != nil {
		return nil, fmt.Errorf("list the LFS objects: %w", err)
	}
	return keys, nil
}

func newKey(oid OID) Key { return Key(string(oid[:2]) + "/" + string(oid) + "-" + rand.Text()[:12]) }

// DeleteOrphans deletes the content that no repository holds any longer.
func (s *Store) DeleteOrphans(ctx context.Context) error {
	type orphan struct {
		oid OID
		key Key
	}
	for {
		orphans, err := database.Collect(ctx, s.db, func(rows *sql.Rows, o *orphan) error { return rows.Scan(&o.oid, &o.key) },
			`SELECT oid, content_key FROM lfs_objects WHERE repo_id IS NULL LIMIT 1000`)
		if err != nil {
			return fmt.Errorf("list the LFS objects to delete: %w", err)
		}
		if len(orphans) == 0 {
			return nil
		}
		for _, o := range orphans {
			if err := s.content.Delete(ctx, o.key); err != nil {
				return fmt.Errorf("delete the LFS content %s: %w", o.key, err)
			}
		}
		err = s.db.Transact(ctx, func(tx *sql.Tx) error {
			for _, o := range orphans {
				_, err := tx.ExecContext(ctx, `DELETE FROM lfs_objects WHERE repo_id IS NULL AND oid = $1 AND content_key = $2`, o.oid, o.key)
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("delete the records of %d deleted LFS objects: %w", len(orphans), err)
		}
	}
}
