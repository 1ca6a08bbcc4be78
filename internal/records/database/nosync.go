package database

import (
	"context"
	"database/sql"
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
	tx, err := db.unsynced.BeginTx(context.WithoutCancel(ctx), nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := change(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// ExecNoSync runs one constant statement as TransactNoSync would, and returns how many rows it changed.
func (db *DB) ExecNoSync(ctx context.Context, query string, args ...any) (rows int64, err error) {
	if db.Dialect == SQLite {
		db.writer.Lock()
		defer db.writer.Unlock()
		ctx = context.WithoutCancel(ctx) // watching for cancellation costs more than the statement
		statement, err := db.unsynced.Prepared(ctx, query)
		if err != nil {
			return 0, err
		}
		return exec(ctx, statement, args)
	}
	statement, err := db.Prepared(ctx, query)
	if err != nil {
		return 0, err
	}
	err = db.TransactNoSync(ctx, func(tx *sql.Tx) (err error) {
		rows, err = exec(ctx, tx.StmtContext(ctx, statement), args)
		return err
	})
	return rows, err
}

func exec(ctx context.Context, statement *sql.Stmt, args []any) (rows int64, err error) {
	result, err := statement.ExecContext(ctx, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// openUnsynced returns one connection to SQLite that does not wait for the disk. It connects at its first use.
func openUnsynced(path string) (*DB, error) {
	pool, err := sql.Open("sqlite", sqliteSource(path, "NORMAL"))
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(1)
	return &DB{DB: pool, Dialect: SQLite}, nil
}

// Close closes all connections.
func (db *DB) Close() error {
	if db.unsynced == nil {
		return db.DB.Close()
	}
	return errors.Join(db.unsynced.Close(), db.DB.Close())
}
