// Package ledger is a cluster's authoritative state in PostgreSQL: its repositories' refs and settings,
// and the state of every file in the bucket. It touches neither the disk nor the bucket.
package ledger

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"packd/internal/base/ident"
	"packd/internal/config"
)

func randomName() string { return strings.ToLower(rand.Text()) }

// Everywhere is the id of a pseudo-repository whose settings are the server-wide hooks.
const Everywhere ident.RepoID = "everywhere"

// Seq counts a repository's changes.
type Seq int64

const (
	maxConnections = 16
	// quickTimeout bounds a statement on a few rows.
	quickTimeout = 10 * time.Second
	// BulkTimeout bounds a statement on all of a repository's rows.
	BulkTimeout = 2 * time.Minute
)

// Ledger is safe for concurrent use. It has connections of its own: a gate may query the
// shared pool while a transaction here waits for it.
type Ledger struct {
	pool          *pgxpool.Pool
	advisoryLocks advisoryLocks
}

// Open needs Schema.
func Open(ctx context.Context, source config.PostgresURL) (*Ledger, error) {
	settings, err := pgxpool.ParseConfig(string(source))
	if err != nil {
		return nil, err
	}
	settings.MaxConns = maxConnections
	settings.PingTimeout = quickTimeout / 4
	// These free the locks of a node that has vanished.
	settings.ConnConfig.RuntimeParams["idle_in_transaction_session_timeout"] = "60s"
	settings.ConnConfig.RuntimeParams["tcp_keepalives_idle"] = "30"
	settings.ConnConfig.RuntimeParams["tcp_keepalives_interval"] = "10"
	settings.ConnConfig.RuntimeParams["default_transaction_isolation"] = "read committed"
	if settings.ConnConfig.ConnectTimeout == 0 {
		settings.ConnConfig.ConnectTimeout = quickTimeout / 2
	}
	pool, err := pgxpool.NewWithConfig(ctx, settings)
	if err != nil {
		return nil, err
	}
	return &Ledger{pool: pool}, nil
}

// Close ends the connections.
func (l *Ledger) Close() {
	l.advisoryLocks.close()
	l.pool.Close()
}

// Check reports whether the database answers and takes writes.
func (l *Ledger) Check(ctx context.Context) error {
	var standby bool
	if err := l.queryRow(ctx, `SELECT pg_is_in_recovery()`, nil, &standby); err != nil {
		return err
	}
	if standby {
		return errors.New("the server is a read-only standby")
	}
	return nil
}

// SeqOf is the one query of a warm read. It fails with ErrMissing if there is no such repository.
func (l *Ledger) SeqOf(ctx context.Context, id ident.RepoID) (seq Seq, err error) {
	err = l.queryRow(ctx, `SELECT seq FROM cluster_repos WHERE id = $1`, []any{id}, &seq)
	return seq, err
}

// Pruned returns, for those of the repositories that still exist, the seq of their last prune.
func (l *Ledger) Pruned(ctx context.Context, ids []ident.RepoID) (map[ident.RepoID]Seq, error) {
	pruned := map[ident.RepoID]Seq{}
	_, err := collect(ctx, l, func(row pgx.CollectableRow) (id ident.RepoID, err error) {
		var seq Seq
		err = row.Scan(&id, &seq)
		pruned[id] = seq
		return id, err
	}, `SELECT id, pruned_seq FROM cluster_repos WHERE id = ANY($1)`, ids)
	return pruned, err
}

// Hooks returns the first 8 KiB of every repository's files below hooks/, by name.
func (l *Ledger) Hooks(ctx context.Context) (map[ident.RepoID]map[string]string, error) {
	files := map[ident.RepoID]map[string]string{}
	_, err := collect(ctx, l, func(row pgx.CollectableRow) (id ident.RepoID, err error) {
		var name string
		var content []byte
		err = row.Scan(&id, &name, &content)
		if files[id] == nil {
			files[id] = map[string]string{}
		}
		files[id][name] = string(content)
		return id, err
	}, `SELECT repo, name, substring(content FOR 8192) FROM cluster_settings WHERE name LIKE 'hooks/%'`)
	return files, err
}

// TryLease reports whether no other node has claimed a task lately. It only saves work: two nodes
// that run the same task do no harm.
func (l *Ledger) TryLease(ctx context.Context, task string, length time.Duration) (bool, error) {
	err := l.queryRow(ctx, `INSERT INTO cluster_turns AS t (task, until) VALUES ($1, now() + $2)
		ON CONFLICT (task) DO UPDATE SET until = excluded.until WHERE t.until < now() RETURNING task`, []any{task, length}, &task)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// EndLease lets the next node take the task at once.
func (l *Ledger) EndLease(ctx context.Context, task string) error {
	return l.exec(ctx, `DELETE FROM cluster_turns WHERE task = $1`, task)
}

func (l *Ledger) queryRow(ctx context.Context, query string, args []any, dest ...any) error {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	return translate(l.pool.QueryRow(ctx, query, args...).Scan(dest...))
}

func (l *Ledger) exec(ctx context.Context, query string, args ...any) error {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	_, err := l.pool.Exec(ctx, query, args...)
	return translate(err)
}

func collect[T any](ctx context.Context, l *Ledger, scan pgx.RowToFunc[T], query string, args ...any) ([]T, error) {
	ctx, cancel := context.WithTimeout(ctx, BulkTimeout)
	defer cancel()
	rows, _ := l.pool.Query(ctx, query, args...) // rows carry the error
	items, err := pgx.CollectRows(rows, scan)
	return items, translate(err)
}

// batcher is the pool or one connection.
type batcher interface {
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
}

// send runs statements in one round trip and, unless they say otherwise, one transaction.
func send(ctx context.Context, to batcher, batch *pgx.Batch, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return translate(to.SendBatch(ctx, batch).Close())
}

// ErrMissing reports that there is no such repository or file. It is an fs.ErrNotExist.
var ErrMissing = fmt.Errorf("not in the cluster: %w", fs.ErrNotExist)

// Error is a failure of the database, or of the way to it.
type Error struct{ Cause error }

func (e *Error) Error() string { return "PostgreSQL: " + e.Cause.Error() }
func (e *Error) Unwrap() error { return e.Cause }

// Engine implements database.EngineError.
func (*Error) Engine() string { return "database" }

func translate(err error) error {
	const uniqueViolation = "23505"
	var refusal *pgconn.PgError
	switch {
	case err == nil, errors.Is(err, ErrTombstone):
		return err
	case errors.Is(err, pgx.ErrNoRows):
		return ErrMissing
	case errors.As(err, &refusal) && refusal.Code == uniqueViolation && refusal.TableName == "cluster_repos":
		return fs.ErrExist
	case errors.Is(err, fs.ErrNotExist):
		// A missing socket or certificate must not be taken for a missing repository.
		return &Error{errors.New(err.Error())}
	}
	return &Error{err}
}
