package database

import (
	"context"
	"database/sql"
	"fmt"
)

// SecretSchema is the table that Secret needs.
var SecretSchema = Schema{Component: "secrets", Steps: []Step{SQL(`CREATE TABLE secrets (name TEXT PRIMARY KEY, value BYTEA NOT NULL)`)}}

// Secret returns the server's secret of that name, which generate makes the first time.
// Everyone who shares the database gets the same one.
func (db *DB) Secret(ctx context.Context, name string, generate func() ([]byte, error)) ([]byte, error) {
	var value []byte
	found, err := db.Lookup(ctx, `SELECT value FROM secrets WHERE name = $1`, []any{name}, &value)
	if err != nil {
		return nil, fmt.Errorf("read the secret %s: %w", name, err)
	}
	if found {
		return value, nil
	}
	fresh, err := generate()
	if err != nil {
		return nil, fmt.Errorf("make the secret %s: %w", name, err)
	}
	err = db.Transact(ctx, func(tx *sql.Tx) error {
		return tx.QueryRowContext(ctx, `INSERT INTO secrets (name, value) VALUES ($1, $2)
			ON CONFLICT (name) DO UPDATE SET value = secrets.value RETURNING value`, name, fresh).Scan(&value)
	})
	if err != nil {
		return nil, fmt.Errorf("store the secret %s: %w", name, err)
	}
	return value, nil
}
