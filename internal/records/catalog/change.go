package catalog

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

// pathLock is taken to give out a path. An index cannot keep paths from differing only in case, since old ones may.
const pathLock database.LockKey = 0x7061636b65

// InitFunc adds a new repository's first records, in the transaction that adds its entry.
type InitFunc func(ctx context.Context, tx *sql.Tx, id ident.RepoID) error

// Add records a repository that is being created, or a live one as Place would. init may be nil.
func (c *Catalog) Add(ctx context.Context, e Entry, init InitFunc) error {
	return c.change(ctx, "add", e, func(tx *sql.Tx) error {
		creating := e
		creating.State = Creating
		err := insert(ctx, tx, creating)
		if err == nil && init != nil {
			err = init(ctx, tx, e.ID)
		}
		if err != nil || e.State != Live {
			return err
		}
		return place(ctx, tx, creating, e.Path)
	})
}

func insert(ctx context.Context, tx *sql.Tx, e Entry) error {
	_, err := tx.ExecContext(ctx, `INSERT INTO repos (id, path, folded, state, since, by_path, copy_of, public, git_push, refs_for)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`, e.ID, e.Path, e.Path.Fold(), e.State, time.Now().UnixMilli(),
		database.Flag(e.ByPath), e.CopyOf, database.Flag(e.Public), database.Flag(e.GitPush), database.Flag(e.RefsFor))
	return err
}

func (c *Catalog) change(ctx context.Context, verb string, e Entry, change func(*sql.Tx) error) error {
	return describe(verb, e, c.db.TransactLocked(ctx, pathLock, change))
}

func describe(verb string, e Entry, err error) error {
	if _, plain := errors.AsType[pathError](err); err == nil || plain {
		return err
	}
	return fmt.Errorf("%s the catalog entry of %s: %w", verb, e.Path, err)
}

// CheckFree returns fs.ErrExist if a repository may not take a path.
func (c *Catalog) CheckFree(ctx context.Context, e Entry, path ident.Repo) error {
	return checkFree(ctx, c.db, e, path)
}

func checkFree(ctx context.Context, q database.Querier, e Entry, path ident.Repo) error {
	others, err := collect(ctx, q, `WHERE folded = $1 AND state = 'live' ORDER BY path <> $2`, path.Fold(), path)
	for _, other := range others {
		liveTogether := e.State == Removed && other.Since.Before(e.Since)
		if other.Path == path || other.ID != e.ID && !liveTogether {
			return Taken(path, other.Path)
		}
	}
	return err
}

// Move makes a repository live at a path that is free. If it was live elsewhere, that path redirects.
func (c *Catalog) Move(ctx context.Context, e Entry, path ident.Repo) error {
	return c.change(ctx, "move", e, func(tx *sql.Tx) error {
		if err := checkFree(ctx, tx, e, path); err != nil {
			return err
		}
		return place(ctx, tx, e, path)
	})
}

// Place is Move for a repository that is already at the path. Any other that was live there is missing.
func (c *Catalog) Place(ctx context.Context, e Entry, path ident.Repo) error {
	return c.change(ctx, "move", e, func(tx *sql.Tx) error { return place(ctx, tx, e, path) })
}

func place(ctx context.Context, tx *sql.Tx, e Entry, path ident.Repo) error {
	now := time.Now().UnixMilli()
	_, err := tx.ExecContext(ctx, `UPDATE repos SET state = 'missing', since = $1 WHERE path = $2 AND state = 'live' AND id <> $3`, now, path, e.ID)
	if err != nil {
		return err
	}
	err = database.ChangeOne(ctx, tx, Changed(e), `UPDATE repos SET state = 'live', since = $1, path = $2, folded = $3
		WHERE id = $4 AND state = $5 AND path = $6`, now, path, path.Fold(), e.ID, e.State, e.Path)
	if err != nil {
		return err
	}
	if e.State == Live || e.State == Missing {
		_, err = tx.ExecContext(ctx, `INSERT INTO repo_redirects (path, folded, repo_id)
			SELECT CAST($1 AS TEXT), $2, $3 WHERE NOT EXISTS (SELECT 1 FROM repos WHERE path = $1 AND state = 'live')
			ON CONFLICT (path) DO UPDATE SET repo_id = excluded.repo_id`, e.Path, e.Path.Fold(), e.ID)
		if err != nil {
			return err
		}
	}
	_, err = tx.ExecContext(ctx, `DELETE FROM repo_redirects WHERE folded = $1`, path.Fold())
	return err
}

// SetState marks a repository as removed or missing, from now on.
func (c *Catalog) SetState(ctx context.Context, e Entry, state State) error {
	return c.change(ctx, "change", e, func(tx *sql.Tx) error {
		return database.ChangeOne(ctx, tx, Changed(e), `UPDATE repos SET state = $1, since = $2 WHERE id = $3 AND state = $4 AND path = $5`,
			state, time.Now().UnixMilli(), e.ID, e.State, e.Path)
	})
}

// ClearByPath records that the repositories' configs hold their ids.
func (c *Catalog) ClearByPath(ctx context.Context, ids ...ident.RepoID) error {
	return c.db.Transact(ctx, func(tx *sql.Tx) error {
		for _, id := range ids {
			if _, err := tx.ExecContext(ctx, `UPDATE repos SET by_path = 0, copy_of = '' WHERE id = $1`, id); err != nil {
				return fmt.Errorf("change the catalog entry %s: %w", id, err)
			}
		}
		return nil
	})
}

// Delete deletes an entry and all records that refer to it. also, if not nil, runs in the same transaction.
func (c *Catalog) Delete(ctx context.Context, e Entry, also func(*sql.Tx) error) error {
	return describe("delete", e, c.db.Transact(ctx, func(tx *sql.Tx) error {
		if also != nil {
			if err := also(tx); err != nil {
				return err
			}
		}
		return database.ChangeOne(ctx, tx, Changed(e), `DELETE FROM repos WHERE id = $1 AND state = $2 AND path = $3`, e.ID, e.State, e.Path)
	}))
}

// SettingsChange holds new values for some settings, and nil for the others.
type SettingsChange struct{ Public, GitPush, RefsFor *bool }

// ChangeSettings sets some of a repository's settings.
func (c *Catalog) ChangeSettings(ctx context.Context, e Entry, change SettingsChange) error {
	value := func(set *bool) sql.NullInt64 {
		return sql.NullInt64{Int64: database.Flag(set != nil && *set), Valid: set != nil}
	}
	return c.change(ctx, "change", e, func(tx *sql.Tx) error {
		return database.ChangeOne(ctx, tx, Changed(e), `UPDATE repos SET public = coalesce($1, public), git_push = coalesce($2, git_push),
			refs_for = coalesce($3, refs_for) WHERE id = $4`, value(change.Public), value(change.GitPush), value(change.RefsFor), e.ID)
	})
}
