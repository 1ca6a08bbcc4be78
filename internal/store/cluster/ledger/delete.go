package ledger

import (
	"context"
	"database/sql"
	"errors"

	"packd/internal/base/ident"
)

// ErrNotEmpty reports a repository that has a ref.
var ErrNotEmpty = errors.New("the repository has a ref")

// Delete forgets a repository and gives its files tombstones, within a transaction of the caller's.
func Delete(ctx context.Context, tx *sql.Tx, id ident.RepoID) error {
	if _, err := tx.ExecContext(ctx, `DELETE FROM cluster_repos WHERE id = $1`, id); err != nil {
		return translate(err)
	}
	// This starts after any commit that the first statement waited for, and so sees its files.
	_, err := tx.ExecContext(ctx, `UPDATE cluster_files SET state = 'dead', since = now() WHERE owner = $1 AND state = 'live'`, id)
	return translate(err)
}

// DeleteEmpty is Delete, or ErrNotEmpty.
func DeleteEmpty(ctx context.Context, tx *sql.Tx, id ident.RepoID) error {
	if _, err := tx.ExecContext(ctx, `SELECT FROM cluster_repos WHERE id = $1 FOR UPDATE`, id); err != nil {
		return translate(err)
	}
	var hasRef bool
	err := tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT FROM cluster_refs WHERE repo = $1 AND id <> '')`, id).Scan(&hasRef)
	if err != nil {
		return translate(err)
	}
	if hasRef {
		return ErrNotEmpty
	}
	return Delete(ctx, tx, id)
}
