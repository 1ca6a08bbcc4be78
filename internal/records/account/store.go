// Package account keeps users, their tokens and keys, and who may do what in each repository.
// Every question goes to the database, so a change by any process or node holds at once.
package account

import (
	"context"
	"database/sql"
	"sync/atomic"
	"time"

	"packd/internal/records/database"
)

var schema = []string{`
CREATE TABLE users (
	name    TEXT PRIMARY KEY,
	admin   BIGINT NOT NULL,
	created BIGINT NOT NULL
);
CREATE UNIQUE INDEX users_folded ON users (lower(name));
CREATE TABLE tokens (
	id        TEXT PRIMARY KEY,
	hash      BYTEA NOT NULL UNIQUE,
	user_name TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
	label     TEXT NOT NULL,
	created   BIGINT NOT NULL,
	expires   BIGINT NOT NULL
);
CREATE INDEX tokens_user ON tokens (user_name);
CREATE TABLE user_keys (
	fingerprint TEXT PRIMARY KEY,
	user_name   TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
	kind        TEXT NOT NULL,
	comment     TEXT NOT NULL,
	public_key  TEXT NOT NULL,
	created     BIGINT NOT NULL
);
CREATE INDEX user_keys_user ON user_keys (user_name);
CREATE TABLE key_generation (id BIGINT PRIMARY KEY, generation BIGINT NOT NULL);
CREATE TABLE repo_settings (
	repo     TEXT PRIMARY KEY,
	public   BIGINT NOT NULL,
	git_push BIGINT NOT NULL,
	refs_for BIGINT NOT NULL
);
CREATE TABLE grants (
	repo      TEXT NOT NULL,
	user_name TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
	role      BIGINT NOT NULL,
	PRIMARY KEY (repo, user_name)
);
CREATE INDEX grants_user ON grants (user_name);
`}

// Store is the accounts of one server.
type Store struct {
	db      *database.DB
	now     func() time.Time
	keyring atomic.Pointer[cachedKeyring]
	logins  database.Memo[login, User]
	access  database.Memo[visit, Access]
}

// Open brings the tables up to date.
func Open(ctx context.Context, db *database.DB) (*Store, error) {
	if err := db.Migrate(ctx, "account", schema); err != nil {
		return nil, err
	}
	return &Store{db: db, now: time.Now}, nil
}

// changeOne runs a statement that must affect a row, and returns none if it does not.
func changeOne(ctx context.Context, tx *sql.Tx, none error, statement string, args ...any) error {
	result, err := tx.ExecContext(ctx, statement, args...)
	if err != nil {
		return err
	}
	count, err := result.RowsAffected()
	if err == nil && count == 0 {
		return none
	}
	return err
}

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

// unixTime scans seconds into a time, with 0 for the zero time.
type unixTime struct{ target *time.Time }

func (u unixTime) Scan(value any) error {
	var seconds sql.NullInt64
	err := seconds.Scan(value)
	if seconds.Int64 != 0 {
		*u.target = time.Unix(seconds.Int64, 0).UTC()
	}
	return err
}
