// Package database opens the SQL store, SQLite or PostgreSQL, and keeps its schema current.
//
// Queries are written once for both: $1 placeholders, BIGINT, TEXT and BYTEA, ON CONFLICT and
// RETURNING. Times and booleans are stored as integers.
package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	_ "github.com/jackc/pgx/v5/stdlib" // registers the "pgx" driver
	_ "modernc.org/sqlite"             // registers the "sqlite" driver

	"packd/internal/base/durable"
)

// FileName is the SQLite database's name in a data directory.
const FileName = "packd.db"

const maxConnections = 16

// Dialect is a database engine.
type Dialect int

// The engines.
const (
	SQLite Dialect = iota
	Postgres
)

// DB is a pool of connections. A committed write is durable.
type DB struct {
	*sql.DB
	Dialect Dialect

	path       string   // of a SQLite file
	statements sync.Map // query text to *sql.Stmt
	writer     sync.Mutex
	unsynced   *DB           // used under writer; nil on PostgreSQL
	commits    atomic.Uint64 // by Transact, in this process
}

// OpenSQLite opens the database file at path, making it if need be. Other processes may use it too.
func OpenSQLite(ctx context.Context, path string) (*DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// Switching a new file to WAL does not wait for other processes, so they wait for a lock.
	lock, err := durable.Flock(filepath.Dir(path), durable.Exclusive)
	if err != nil {
		return nil, fmt.Errorf("lock the directory of the database %s: %w", path, err)
	}
	defer lock.Release()
	if err := createPrivate(path); err != nil {
		return nil, fmt.Errorf("create the database: %w", err)
	}
	db, err := open(ctx, SQLite, "sqlite", sqliteSource(path, "FULL"))
	if err != nil {
		return nil, fmt.Errorf("open the database %s: %w", path, err)
	}
	db.path = path
	if db.unsynced, err = openUnsynced(path); err != nil {
		return nil, errors.Join(fmt.Errorf("open the database %s: %w", path, err), db.Close())
	}
	return db, nil
}

func sqliteSource(path, synchronous string) string {
	options := url.Values{
		"_pragma": {"busy_timeout(30000)", "journal_mode(WAL)", "synchronous(" + synchronous + ")", "foreign_keys(ON)"},
		"_txlock": {"immediate"},
	}
	source := url.URL{Scheme: "file", Path: path, RawQuery: options.Encode()}
	return source.String()
}

// createPrivate makes the file readable by its owner alone. An existing file is never opened:
// closing it would drop the locks that SQLite holds on it in this process.
func createPrivate(path string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return file.Close()
}

// OpenPostgres connects to the database that a postgres:// URL names.
func OpenPostgres(ctx context.Context, source string) (*DB, error) {
	db, err := open(ctx, Postgres, "pgx", source)
	if err != nil {
		return nil, fmt.Errorf("connect to PostgreSQL: %w", err)
	}
	return db, nil
}

func open(ctx context.Context, dialect Dialect, driver, source string) (*DB, error) {
	pool, err := sql.Open(driver, source)
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(maxConnections)
	pool.SetMaxIdleConns(maxConnections)
	if err := pool.PingContext(ctx); err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	return &DB{DB: pool, Dialect: dialect}, nil
}

// Prepared returns a statement that is parsed once and lives as long as the pool.
// It is for the constant queries of hot paths.
func (db *DB) Prepared(ctx context.Context, query string) (*sql.Stmt, error) {
	if known, ok := db.statements.Load(query); ok {
		return known.(*sql.Stmt), nil
	}
	statement, err := db.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	if known, lost := db.statements.LoadOrStore(query, statement); lost {
		return known.(*sql.Stmt), statement.Close()
	}
	return statement, nil
}

// Lookup runs a constant one-row query and scans it into dest. It reports whether there was a row.
func (db *DB) Lookup(ctx context.Context, query string, args []any, dest ...any) (bool, error) {
	if db.Dialect == SQLite {
		ctx = context.WithoutCancel(ctx) // watching for cancellation costs more than the query
	} else {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
	}
	statement, err := db.Prepared(ctx, query)
	if err != nil {
		return false, db.markOutage(err)
	}
	err = statement.QueryRowContext(ctx, args...).Scan(dest...)
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, db.markOutage(err)
}

// Transact runs change in a transaction, and commits it unless change fails.
// On SQLite it holds the one write lock throughout, so change must use tx alone.
func (db *DB) Transact(ctx context.Context, change func(tx *sql.Tx) error) error {
	if db.Dialect == SQLite {
		db.writer.Lock() // queueing here is quicker than SQLite's polling, and leaves connections to readers
		defer db.writer.Unlock()
	}
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return db.markOutage(err)
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := change(tx); err != nil {
		return err
	}
	defer db.invalidateMemos()
	return tx.Commit()
}

// LockKey names a PostgreSQL advisory lock.
type LockKey int64

// TransactLocked is Transact, one at a time among all who use the key.
func (db *DB) TransactLocked(ctx context.Context, key LockKey, change func(tx *sql.Tx) error) error {
	return db.Transact(ctx, func(tx *sql.Tx) error {
		if db.Dialect == Postgres {
			if _, err := tx.ExecContext(ctx, `SELECT pg_advisory_xact_lock($1)`, int64(key)); err != nil {
				return db.markOutage(err)
			}
		}
		return change(tx)
	})
}

// Querier is a DB or a transaction.
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Collect runs a query and returns what scan makes of each row. The result is never nil.
func Collect[T any](ctx context.Context, q Querier, scan func(*sql.Rows, *T) error, query string, args ...any) (_ []T, err error) {
	if db, ok := q.(*DB); ok {
		defer func() { err = db.markOutage(err) }()
	}
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	items := []T{}
	for rows.Next() {
		var item T
		if err := scan(rows, &item); err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, rows.Err()
}
