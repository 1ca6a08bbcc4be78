package account

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

// User is someone who can log in. The zero value is an anonymous visitor.
type User struct {
	Name    ident.User `json:"name"`
	Admin   bool       `json:"admin"` // may do anything in every repository
	Created time.Time  `json:"created"`
}

func noSuchUser(name ident.User) error { return fmt.Errorf("%w %s", ErrNoUser, name) }

// AddUser makes a user with some keys and a first token, which it returns.
func (s *Store) AddUser(ctx context.Context, name ident.User, admin bool, keys []Key, options TokenOptions) (token Secret, err error) {
	err = s.db.Transact(ctx, func(tx *sql.Tx) error {
		err := database.ChangeOne(ctx, tx, fmt.Errorf("add %s: %w", name, ErrUserExists),
			`INSERT INTO users (name, admin, created) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, name, database.Flag(admin), s.now().Unix())
		if err != nil {
			return err
		}
		if err := s.insertKeys(ctx, tx, name, keys); err != nil {
			return err
		}
		token, err = s.insertToken(ctx, tx, name, options)
		return err
	})
	return token, wrap(err, "add the user %s", name)
}

// Users lists everyone, by name.
func (s *Store) Users(ctx context.Context) ([]User, error) {
	users, err := database.Collect(ctx, s.db, func(rows *sql.Rows, u *User) error {
		return rows.Scan(&u.Name, &u.Admin, unixTime{&u.Created})
	}, `SELECT name, admin, created FROM users ORDER BY name`)
	return users, wrap(err, "list the users")
}

// HasUsers reports whether anyone has been added.
func (s *Store) HasUsers(ctx context.Context) (bool, error) {
	return s.db.Lookup(ctx, `SELECT name FROM users LIMIT 1`, nil, new(string))
}

// User finds a user by name.
func (s *Store) User(ctx context.Context, name ident.User) (User, error) {
	u, found, err := s.lookupUser(ctx, `SELECT name, admin, created FROM users WHERE lower(name) = lower($1)`, name)
	if err == nil && !found {
		err = noSuchUser(name)
	}
	return u, wrap(err, "look up the user %s", name)
}

func (s *Store) lookupUser(ctx context.Context, query string, args ...any) (u User, found bool, err error) {
	found, err = s.db.Lookup(ctx, query, args, &u.Name, &u.Admin, unixTime{&u.Created})
	return u, found, err
}

// SetAdmin grants or revokes a user's admin role in all repositories.
func (s *Store) SetAdmin(ctx context.Context, name ident.User, admin bool) error {
	err := s.db.Transact(ctx, func(tx *sql.Tx) error {
		return database.ChangeOne(ctx, tx, noSuchUser(name), `UPDATE users SET admin = $1 WHERE lower(name) = lower($2)`, database.Flag(admin), name)
	})
	return wrap(err, "change whether %s is an admin", name)
}

// RemoveUser removes a user with their tokens, keys and grants.
func (s *Store) RemoveUser(ctx context.Context, name ident.User) error {
	err := s.changeKeys(ctx, func(tx *sql.Tx) error {
		return database.ChangeOne(ctx, tx, noSuchUser(name), `DELETE FROM users WHERE lower(name) = lower($1)`, name)
	})
	return wrap(err, "remove the user %s", name)
}

// RenameUser changes a name. Every record that refers to the user follows it.
func (s *Store) RenameUser(ctx context.Context, from, to ident.User) error {
	err := s.withUser(ctx, from, func(tx *sql.Tx, from ident.User) error {
		err := database.ChangeOne(ctx, tx, fmt.Errorf("rename to %s: %w", to, ErrUserExists), `UPDATE users SET name = $1 WHERE name = $2
			AND NOT EXISTS (SELECT 1 FROM users WHERE lower(name) = lower($1) AND name <> $2)`, to, from)
		if err != nil {
			return err
		}
		return nextKeyGeneration(ctx, tx)
	})
	return wrap(err, "rename the user %s to %s", from, to)
}

// withUser runs a transaction for a user who exists, and gives it the name as it is stored.
func (s *Store) withUser(ctx context.Context, name ident.User, change func(tx *sql.Tx, stored ident.User) error) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		var stored ident.User
		err := tx.QueryRowContext(ctx, `SELECT name FROM users WHERE lower(name) = lower($1)`, name).Scan(&stored)
		if errors.Is(err, sql.ErrNoRows) {
			return noSuchUser(name)
		}
		if err != nil {
			return err
		}
		return change(tx, stored)
	})
}
