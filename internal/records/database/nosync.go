package database

import (
	"context"
	"database/sql"
	"errors"
	"sync"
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
	return db.unsynced.transact(context.WithoutCancel(ctx), change)
}

// ExecNoSync runs one constant statement as TransactNoSync would, and returns how many rows it changed.
// On SQLite, statements that wait at the same time share a transaction, in which each may fail alone.
func (db *DB) ExecNoSync(ctx context.Context, query string, args ...any) (rows int64, err error) {
	if db.Dialect == SQLite {
		return db.execShared(context.WithoutCancel(ctx), query, args) // watching for cancellation costs more than the statement
	}
	statement, err := db.Prepared(ctx, query)
	if err != nil {
		return 0, err
	}
	err = db.TransactNoSync(ctx, func(tx *sql.Tx) (err error) {
		rows, err = execIn(ctx, tx, statement, args)
		return err
	})
	return rows, err
}

func execIn(ctx context.Context, tx *sql.Tx, statement *sql.Stmt, args []any) (rows int64, err error) {
	result, err := tx.StmtContext(ctx, statement).ExecContext(ctx, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// unsyncedPool is one connection to SQLite that does not wait for the disk. Its user holds DB.writer.
type unsyncedPool struct {
	*sql.DB
	statements map[string]*sql.Stmt

	mu      sync.Mutex
	waiting []*execution
}

// execution is a statement that waits for its turn, and then its result.
type execution struct {
	query string
	args  []any
	done  bool
	rows  int64
	err   error
}

func (db *DB) execShared(ctx context.Context, query string, args []any) (rows int64, err error) {
	pool, e := db.unsynced, &execution{query: query, args: args}
	pool.mu.Lock()
	pool.waiting = append(pool.waiting, e)
	pool.mu.Unlock()

	db.writer.Lock()
	defer db.writer.Unlock()
	if !e.done {
		pool.mu.Lock()
		batch := pool.waiting
		pool.waiting = nil
		pool.mu.Unlock()
		pool.run(ctx, batch)
	}
	return e.rows, e.err
}

// run tries the statements together, and if any fails, each alone.
func (p *unsyncedPool) run(ctx context.Context, batch []*execution) {
	together := len(batch) > 1 && p.execAll(ctx, batch) == nil
	for _, e := range batch {
		if !together {
			e.rows, e.err = p.execAlone(ctx, e)
		}
		e.done = true
	}
}

func (p *unsyncedPool) execAlone(ctx context.Context, e *execution) (rows int64, err error) {
	statement, err := p.prepared(ctx, e.query)
	if err != nil {
		return 0, err
	}
	result, err := statement.ExecContext(ctx, e.args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (p *unsyncedPool) execAll(ctx context.Context, batch []*execution) error {
	for _, e := range batch { // first, since the transaction takes the only connection
		if _, err := p.prepared(ctx, e.query); err != nil {
			return err
		}
	}
	return p.transact(ctx, func(tx *sql.Tx) (err error) {
		for _, e := range batch {
			if e.rows, err = execIn(ctx, tx, p.statements[e.query], e.args); err != nil {
				return err
			}
		}
		return nil
	})
}

func (p *unsyncedPool) prepared(ctx context.Context, query string) (*sql.Stmt, error) {
	if known := p.statements[query]; known != nil {
		return known, nil
	}
	statement, err := p.PrepareContext(ctx, query)
	if err == nil {
		p.statements[query] = statement
	}
	return statement, err
}

func (p *unsyncedPool) transact(ctx context.Context, change func(tx *sql.Tx) error) error {
	tx, err := p.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit
	if err := change(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// openUnsynced connects at the first use.
func openUnsynced(path string) (*unsyncedPool, error) {
	pool, err := sql.Open("sqlite", sqliteSource(path, "NORMAL"))
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(1)
	return &unsyncedPool{DB: pool, statements: map[string]*sql.Stmt{}}, nil
}

// Close closes all connections.
func (db *DB) Close() error {
	if db.unsynced == nil {
		return db.DB.Close()
	}
	return errors.Join(db.unsynced.Close(), db.DB.Close())
}
