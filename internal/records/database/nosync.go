package database

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
)

// TransactNoSync is Transact without the wait for the disk. The change outlives this process, but a
// power cut, or a crash of PostgreSQL, may undo it.
func (db *DB) TransactNoSync(ctx context.Context, change func(tx *sql.Tx) error) error {
	if db.Dialect == Postgres {
		return db.Transact(ctx, func(tx *sql.Tx) error {
			if _, err := tx.ExecContext(ctx, `SET LOCAL synchronous_commit = off`); err != nil {
				return err
			}
			return change(tx)
		})
	}
	db.writer.Lock()
	defer db.writer.Unlock()
	ctx = context.WithoutCancel(ctx)
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer restoreSyncing(ctx, conn)
	if _, err := conn.ExecContext(ctx, `PRAGMA synchronous = NORMAL`); err != nil {
		return err
	}
	tx, err := conn.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := change(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// restoreSyncing keeps a connection that does not sync from going back into the pool.
func restoreSyncing(ctx context.Context, conn *sql.Conn) {
	if _, err := conn.ExecContext(ctx, `PRAGMA synchronous = FULL`); err != nil {
		_ = conn.Raw(func(any) error { return errors.Join(err, driver.ErrBadConn) })
	}
}

// ExecNoSync runs one constant statement as TransactNoSync would, and returns how many rows it changed.
func (db *DB) ExecNoSync(ctx context.Context, query string, args ...any) (rows int64, err error) {
	statement, err := db.Prepared(ctx, query)
	if err != nil {
		return 0, err
	}
	if db.Dialect == SQLite {
		ctx = context.WithoutCancel(ctx) // watching for cancellation costs more than the statement
	}
	err = db.TransactNoSync(ctx, func(tx *sql.Tx) error {
		result, err := tx.StmtContext(ctx, statement).ExecContext(ctx, args...)
		if err == nil {
			rows, err = result.RowsAffected()
		}
		return err
	})
	return rows, err
}
