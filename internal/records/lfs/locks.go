package lfs

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

// LockID names a lock. Later locks have larger ids.
type LockID int64

// Lock tells others that a user is editing a file that cannot be merged. It holds on all branches.
type Lock struct {
	ID       LockID
	Path     string
	Owner    ident.User
	Orphaned bool // its owner was removed, so a later user of that name does not hold it
	LockedAt time.Time
}

// HeldBy reports whether the lock is a user's.
func (l Lock) HeldBy(user ident.User) bool { return l.Owner == user && !l.Orphaned }

// ErrLocked reports a path that has a lock already.
var ErrLocked = errors.New("the file is already locked")

// Lock locks a path. With ErrLocked, it returns the lock that is in the way.
func (s *Store) Lock(ctx context.Context, repo ident.RepoID, path string, owner ident.User) (Lock, error) {
	for {
		lock := Lock{Path: path, Owner: owner, LockedAt: time.Unix(time.Now().Unix(), 0)}
		err := s.db.Transact(ctx, func(tx *sql.Tx) error {
			return tx.QueryRowContext(ctx, `INSERT INTO lfs_locks (repo_id, path, owner, owner_name, locked_at) VALUES ($1, $2, $3, $3, $4)
				ON CONFLICT DO NOTHING RETURNING id`, repo, path, owner, lock.LockedAt.Unix()).Scan(&lock.ID)
		})
		if err == nil {
			return lock, nil
		}
		if !errors.Is(err, sql.ErrNoRows) {
			return Lock{}, fmt.Errorf("lock the LFS file %q: %w", path, err)
		}
		held, err := s.Locks(ctx, repo, LockQuery{Path: path, Limit: 1})
		if err != nil {
			return Lock{}, err
		}
		if len(held) > 0 { // or else it has just been released
			return held[0], ErrLocked
		}
	}
}

// LockQuery selects locks.
type LockQuery struct {
	Path  string // empty: any
	From  LockID
	Limit int
}

// Locks lists a repository's locks by id.
func (s *Store) Locks(ctx context.Context, repo ident.RepoID, q LockQuery) ([]Lock, error) {
	locks, err := database.Collect(ctx, s.db, func(rows *sql.Rows, lock *Lock) error {
		var seconds int64
		err := rows.Scan(&lock.ID, &lock.Path, &lock.Owner, &lock.Orphaned, &seconds)
		lock.LockedAt = time.Unix(seconds, 0)
		return err
	}, `SELECT id, path, coalesce(owner, owner_name), owner IS NULL, locked_at FROM lfs_locks
		WHERE repo_id = $1 AND ($2 = '' OR path = $2) AND id >= $3 ORDER BY id LIMIT $4`,
		repo, q.Path, q.From, q.Limit)
	if err != nil {
		return nil, fmt.Errorf("list the LFS locks: %w", err)
	}
	return locks, nil
}

// Unlock releases a lock, whoever holds it.
func (s *Store) Unlock(ctx context.Context, repo ident.RepoID, id LockID) error {
	if err := s.db.Write(ctx, `DELETE FROM lfs_locks WHERE repo_id = $1 AND id = $2`, repo, id); err != nil {
		return fmt.Errorf("release the LFS lock %d: %w", id, err)
	}
	return nil
}
