package account

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

const tokenBytes = 20

// Secret is a token itself. Only its hash is stored; being random, it needs no slow hash.
type Secret string

// LogValue keeps the token out of logs.
func (Secret) LogValue() slog.Value { return slog.StringValue("[token]") }

// trimmed drops what copying and pasting puts around a token.
func (s Secret) trimmed() string { return strings.Trim(string(s), " \t\r\n\u00a0\u200b\ufeff") }

// Blank reports whether there is nothing but white space.
func (s Secret) Blank() bool { return s.trimmed() == "" }

// WellFormed reports whether s has the form of a token, which tells it from a user name or a placeholder.
func (s Secret) WellFormed() bool {
	digits, found := strings.CutPrefix(s.trimmed(), ident.TokenPrefix)
	random, err := hex.DecodeString(digits)
	return found && err == nil && len(random) == tokenBytes
}

func (s Secret) hash() []byte {
	sum := sha256.Sum256([]byte(s.trimmed()))
	return sum[:]
}

// TokenID names a token without giving it away.
type TokenID string

func (s Secret) id() TokenID { return TokenID(hex.EncodeToString(s.hash()[:6])) }

// Token describes a token.
type Token struct {
	ID      TokenID    `json:"id"`
	User    ident.User `json:"user"`
	Label   string     `json:"label"`
	Created time.Time  `json:"created"`
	Expires time.Time  `json:"expires,omitzero"`
}

// TokenOptions describe a new token.
type TokenOptions struct {
	Label   string
	Expires time.Time // zero: until it is revoked
}

// AddToken makes another token for a user.
func (s *Store) AddToken(ctx context.Context, name ident.User, options TokenOptions) (token Secret, err error) {
	err = s.withUser(ctx, name, func(tx *sql.Tx, name ident.User) error {
		token, err = s.insertToken(ctx, tx, name, options)
		return err
	})
	return token, wrap(err, "add a token for %s", name)
}

func (s *Store) insertToken(ctx context.Context, tx *sql.Tx, name ident.User, options TokenOptions) (Secret, error) {
	random := make([]byte, tokenBytes)
	rand.Read(random)
	token := Secret(ident.TokenPrefix + hex.EncodeToString(random))
	var expires int64
	if !options.Expires.IsZero() {
		expires = options.Expires.Unix()
	}
	_, err := tx.ExecContext(ctx, `INSERT INTO tokens (id, hash, user_name, label, created, expires) VALUES ($1, $2, $3, $4, $5, $6)`,
		token.id(), token.hash(), name, options.Label, s.now().Unix(), expires)
	return token, err
}

// Tokens lists one user's tokens, or everyone's for ident.Anonymous.
func (s *Store) Tokens(ctx context.Context, name ident.User) ([]Token, error) {
	tokens, err := database.Collect(ctx, s.db, func(rows *sql.Rows, t *Token) error {
		return rows.Scan(&t.ID, &t.User, &t.Label, unixTime{&t.Created}, unixTime{&t.Expires})
	}, `SELECT id, user_name, label, created, expires FROM tokens WHERE lower(user_name) = lower($1) OR $1 = '' ORDER BY user_name, created, id`, name)
	return tokens, wrap(err, "list the tokens")
}

// RevokeToken ends a token, given its id or the token itself.
func (s *Store) RevokeToken(ctx context.Context, idOrSecret string) error {
	id := TokenID(strings.TrimSpace(idOrSecret))
	if strings.Contains(idOrSecret, ident.TokenPrefix) {
		id = Secret(idOrSecret).id()
	}
	err := s.db.Transact(ctx, func(tx *sql.Tx) error {
		none := fmt.Errorf("%w %.12s", ErrNoToken, id)
		return database.ChangeOne(ctx, tx, none, `DELETE FROM tokens WHERE id = $1`, id)
	})
	return wrap(err, "revoke the token %.12s", id)
}

// Authenticate returns a token's user, or ErrBadLogin.
func (s *Store) Authenticate(ctx context.Context, token Secret) (User, error) {
	key := login{[sha256.Size]byte(token.hash()), s.now().Unix()}
	u, err := s.logins.Get(s.db, key, func() (User, error) {
		u, found, err := s.lookupUser(ctx, `SELECT name, admin, users.created FROM tokens JOIN users ON name = user_name
			WHERE hash = $1 AND (expires = 0 OR expires > $2)`, key.hash[:], key.second)
		if err == nil && !found {
			err = ErrBadLogin
		}
		return u, err
	})
	return u, wrap(err, "look up the user of a token")
}

// login is the cache key of a token. It includes the time, since tokens expire.
type login struct {
	hash   [sha256.Size]byte
	second int64
}
