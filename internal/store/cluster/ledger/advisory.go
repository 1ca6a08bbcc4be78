package ledger

import (
	"context"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

// advisoryLocks are advisory locks, all held by one connection: so they can nest without running out
// of connections, and they end with their node.
type advisoryLocks struct {
	mu   sync.Mutex
	conn *pgx.Conn
}

// AdvisoryLock waits until no other node holds key. It does not keep this node's own callers apart.
func (l *Ledger) AdvisoryLock(ctx context.Context, key string) (release func(), err error) {
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		holder, got, err := l.callLockFunction(nil, `SELECT pg_try_advisory_lock(hashtextextended($1, 0))`, key)
		if err != nil {
			return nil, err
		}
		if got {
			return func() {
				_, _, _ = l.callLockFunction(holder, `SELECT pg_advisory_unlock(hashtextextended($1, 0))`, key) // a failure ends the session
			}, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(pause):
		}
	}
}

// callLockFunction runs a lock function on conn or, if that is nil, on the current connection.
// No caller's cancellation reaches it, since that would drop everyone's locks.
func (l *Ledger) callLockFunction(conn *pgx.Conn, query, key string) (_ *pgx.Conn, done bool, err error) {
	m := &l.advisoryLocks
	m.mu.Lock()
	defer m.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), quickTimeout)
	defer cancel()
	if conn == nil {
		if m.conn == nil || m.conn.IsClosed() || m.conn.Ping(ctx) != nil {
			if m.conn, err = pgx.ConnectConfig(ctx, l.pool.Config().ConnConfig); err != nil {
				return nil, false, translate(err)
			}
		}
		conn = m.conn
	}
	if err := conn.QueryRow(ctx, query, key).Scan(&done); err != nil {
		conn.Close(ctx)
		return nil, false, translate(err)
	}
	return conn, done, nil
}

func (m *advisoryLocks) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conn != nil {
		m.conn.Close(context.Background())
	}
}
