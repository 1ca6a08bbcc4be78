package quota

import (
	"context"
	"crypto/rand"
	"database/sql"
	"sync"
	"time"

	"packd/internal/base/limits"
	"packd/internal/records/database"
)

// Schema is the table of a cluster's claims. It is unlogged, so that a claim waits for no disk.
var Schema = database.Schema{Component: "quota", Steps: []database.Step{
	func(ctx context.Context, tx *sql.Tx, dialect database.Dialect) error {
		if dialect != database.Postgres {
			return nil
		}
		_, err := tx.ExecContext(ctx, `CREATE UNLOGGED TABLE quota_claims (
			key     TEXT NOT NULL,
			id      TEXT NOT NULL,
			bytes   BIGINT NOT NULL,
			expires TIMESTAMPTZ NOT NULL,
			PRIMARY KEY (key, id)
		)`)
		return err
	},
}}

// leaseTime is how long the claim of a node that has died stays in force.
const leaseTime = 10 * time.Second

// sharedList holds the claims of all nodes. Their leases go by the database's clock.
type sharedList struct {
	db    *database.DB
	lease time.Duration
}

// claim is one row of a sharedList.
type claim struct {
	*sharedList
	key  Key
	id   string
	size limits.Bytes
}

// add commits its row before it reads the others, so of two claims at least one sees the other.
func (l *sharedList) add(ctx context.Context, key Key, size limits.Bytes) (others limits.Bytes, remove func(), err error) {
	c := claim{l, key, rand.Text(), size}
	if err := c.write(ctx); err != nil {
		return 0, nil, err
	}
	remove = c.keep(context.WithoutCancel(ctx))
	_, err = l.db.Lookup(ctx, `SELECT CAST(COALESCE(SUM(bytes), 0) AS BIGINT) FROM quota_claims
		WHERE key = $1 AND id <> $2 AND expires > now()`, []any{key, c.id}, &others)
	if err != nil {
		remove()
		return 0, nil, err
	}
	return others, remove, nil
}

func (c claim) write(ctx context.Context) error {
	_, err := c.db.Lookup(ctx, `INSERT INTO quota_claims VALUES ($1, $2, $3, now() + make_interval(secs => $4))
		ON CONFLICT (key, id) DO UPDATE SET expires = excluded.expires RETURNING id`,
		[]any{c.key, c.id, c.size, c.lease.Seconds()}, new(string))
	return err
}

// keep renews the lease until remove is called, which also clears what dead nodes left for the key.
func (c claim) keep(ctx context.Context) (remove func()) {
	done := make(chan struct{})
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-time.After(c.lease / 4):
				_ = c.write(ctx) // tried again before the lease ends
			case <-done:
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(done)
		renewing.Wait()
		// If this fails, the lease runs out.
		_, _ = c.db.Lookup(ctx, `DELETE FROM quota_claims WHERE key = $1 AND (id = $2 OR expires < now()) RETURNING id`,
			[]any{c.key, c.id}, new(string))
	})
}
