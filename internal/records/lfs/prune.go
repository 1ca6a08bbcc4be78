package lfs

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/records/database"
)

// freshenAfter spares a push one write to the database for each object that its client has just uploaded.
const freshenAfter = time.Hour

// Object is a stored object, as it was when it was listed.
type Object struct {
	Pointer
	usedAt int64 // Unix time in microseconds
}

// Freshen starts the grace period of objects anew, because a push is about to point to them.
// Whoever looks an object up for that purpose calls it first.
func (s *Store) Freshen(ctx context.Context, repo ident.RepoID, oids ...OID) error {
	now := time.Now().UnixMicro()
	// What loses this change also ends the push.
	err := s.db.TransactNoSync(ctx, func(tx *sql.Tx) error {
		for _, oid := range slices.Sorted(slices.Values(oids)) { // rows are locked in one order, against deadlocks
			_, err := tx.ExecContext(ctx, `UPDATE lfs_objects SET used_at = $1 WHERE repo_id = $2 AND oid = $3`, now, repo, oid)
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("record the use of %d LFS objects: %w", len(oids), err)
	}
	return nil
}

// MissingForPush is Missing that also keeps the content from being pruned before the push lands.
func (s *Store) MissingForPush(ctx context.Context, repo ident.RepoID, blob []byte) (OID, error) {
	p, ok := ParsePointer(blob)
	if !ok {
		return "", nil
	}
	stale, err := s.db.Lookup(ctx, `SELECT 1 FROM lfs_objects WHERE repo_id = $1 AND oid = $2 AND used_at < $3`,
		[]any{repo, p.OID, time.Now().Add(-freshenAfter).UnixMicro()}, new(int))
	if err != nil {
		return "", fmt.Errorf("look up the LFS object %s: %w", p.OID, err)
	}
	if stale {
		if err := s.Freshen(ctx, repo, p.OID); err != nil {
			return "", err
		}
	}
	return s.Missing(ctx, repo, blob)
}

// List returns a repository's objects, by id.
func (s *Store) List(ctx context.Context, repo ident.RepoID) ([]Object, error) {
	scan := func(rows *sql.Rows, o *Object) error { return rows.Scan(&o.OID, &o.Size, &o.usedAt) }
	objects, err := database.Collect(ctx, s.db, scan, `SELECT oid, size, used_at FROM lfs_objects WHERE repo_id = $1 ORDER BY oid`, repo)
	if err != nil {
		return nil, fmt.Errorf("list the LFS objects: %w", err)
	}
	return objects, nil
}

// Used is when the object was last uploaded or freshened.
func (o Object) Used() time.Time { return time.UnixMicro(o.usedAt) }

// Prune deletes those of the objects that have not been freshened since they were listed.
func (s *Store) Prune(ctx context.Context, repo ident.RepoID, objects []Object) (count int, size limits.Bytes, err error) {
	err = s.db.Transact(ctx, func(tx *sql.Tx) error {
		count, size = 0, 0
		if err := lockRepo(ctx, tx, repo); err != nil {
			return err
		}
		for _, o := range objects {
			err := database.ChangeOne(ctx, tx, ErrMissing,
				`UPDATE lfs_objects SET repo_id = NULL WHERE repo_id = $1 AND oid = $2 AND used_at = $3`, repo, o.OID, o.usedAt)
			if errors.Is(err, ErrMissing) {
				continue
			} else if err != nil {
				return err
			}
			count++
			size += o.Size
		}
		return recountUsage(ctx, tx, repo)
	})
	if errors.Is(err, ErrRepoDeleted) {
		return 0, 0, nil
	}
	if err != nil {
		return 0, 0, fmt.Errorf("release %d LFS objects: %w", len(objects), err)
	}
	return count, size, s.DeleteOrphans(ctx)
}
