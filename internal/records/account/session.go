package account

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"time"
)

// Cookie is the text that names a browser's session. Nothing is stored of a session until it is ended.
type Cookie string

func (c Cookie) hash() []byte {
	sum := sha256.Sum256([]byte(c))
	return sum[:]
}

// AuthenticateSession returns the user of the token that a session began with.
// It returns ErrBadLogin once either has ended.
func (s *Store) AuthenticateSession(ctx context.Context, cookie Cookie, token Secret) (User, error) {
	ended, err := s.db.Lookup(ctx, `SELECT expires FROM ended_sessions WHERE hash = $1`, []any{cookie.hash()}, new(int64))
	if err != nil {
		return User{}, fmt.Errorf("check whether a session has ended: %w", err)
	}
	if ended {
		return User{}, ErrBadLogin
	}
	return s.Authenticate(ctx, token)
}

// EndSession refuses a cookie from now on. The record is kept for lifetime, by when the cookie must have expired.
func (s *Store) EndSession(ctx context.Context, cookie Cookie, lifetime time.Duration) error {
	now := s.now()
	err := s.db.Transact(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `DELETE FROM ended_sessions WHERE expires < $1`, now.Unix()); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO ended_sessions (hash, expires) VALUES ($1, $2) ON CONFLICT DO NOTHING`,
			cookie.hash(), now.Add(lifetime).Unix())
		return err
	})
	return wrap(err, "end a session")
}
