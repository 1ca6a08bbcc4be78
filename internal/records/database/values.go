package database

import (
	"context"
	"database/sql"
)

// Flag is a boolean as it is stored.
func Flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

// Column runs a query for a single column.
func Column[T any](ctx context.Context, q Querier, query string, args ...any) ([]T, error) {
	return Collect(ctx, q, func(rows *sql.Rows, value *T) error { return rows.Scan(value) }, query, args...)
}

// Change runs a statement, and returns how many rows it changed.
func Change(ctx context.Context, tx *sql.Tx, statement string, args ...any) (rows int64, err error) {
	result, err := tx.ExecContext(ctx, statement, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// ChangeOne runs a statement that must change a row, and returns none if it does not.
func ChangeOne(ctx context.Context, tx *sql.Tx, none error, statement string, args ...any) error {
	rows, err := Change(ctx, tx, statement, args...)
	if err == nil && rows == 0 {
		return none
	}
	return err
}

// Write runs one statement in a transaction of its own.
func (db *DB) Write(ctx context.Context, statement string, args ...any) error {
	return db.Transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, statement, args...)
		return err
	})
}
