package account

import (
	"context"
	"database/sql"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

// Grant is a role that was given to a user.
type Grant struct {
	Repo ident.Repo `json:"repo"`
	User ident.User `json:"user"`
	Role perm.Role  `json:"role"`
}

type grantKey struct {
	user ident.User
	repo ident.RepoID
}

func effective(u User, granted perm.Role, settings perm.Settings) perm.Access {
	if settings.Public {
		granted = max(granted, perm.Read)
	}
	if u.Admin {
		granted = perm.Admin
	}
	return perm.Access{Role: granted, Settings: settings}
}

// Access says what a user may do in a repository.
func (s *Store) Access(ctx context.Context, u User, repo catalog.Entry) (perm.Access, error) {
	if u.Admin || u.Name == ident.Anonymous {
		return effective(u, perm.NoRole, repo.Settings), nil
	}
	granted, err := s.grants.Get(s.db, grantKey{u.Name, repo.ID}, func() (role perm.Role, err error) {
		_, err = s.db.Lookup(ctx, `SELECT role FROM grants WHERE repo_id = $1 AND user_name = $2`, []any{string(repo.ID), string(u.Name)}, &role)
		return role, err
	})
	if err != nil {
		return perm.Access{}, fmt.Errorf("look up the grant of %s in %s: %w", u.Name, repo.Path, err)
	}
	return effective(u, granted, repo.Settings), nil
}

// AccessTable is Access for many repositories: it reads all of the user's grants at once.
func (s *Store) AccessTable(ctx context.Context, u User) (func(catalog.Entry) perm.Access, error) {
	granted := map[ident.RepoID]perm.Role{}
	_, err := database.Collect(ctx, s.db, func(rows *sql.Rows, id *ident.RepoID) error {
		var role perm.Role
		err := rows.Scan(id, &role)
		granted[*id] = role
		return err
	}, `SELECT repo_id, role FROM grants WHERE user_name = $1`, u.Name)
	if err != nil {
		return nil, fmt.Errorf("list the grants of %s: %w", u.Name, err)
	}
	return func(repo catalog.Entry) perm.Access { return effective(u, granted[repo.ID], repo.Settings) }, nil
}

// Grant gives a user a role, in place of any other.
func (s *Store) Grant(ctx context.Context, repo catalog.Entry, name ident.User, role perm.Role) error {
	err := s.withUser(ctx, name, func(tx *sql.Tx, name ident.User) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO grants (repo_id, user_name, role) VALUES ($1, $2, $3)
			ON CONFLICT (repo_id, user_name) DO UPDATE SET role = excluded.role`, repo.ID, name, int64(role))
		return err
	})
	return wrap(err, "grant %s a role in %s", name, repo.Path)
}

// GrantCreator makes a user the admin of a new repository. A name without an account gets nothing.
func GrantCreator(name ident.User) catalog.InitFunc {
	return func(ctx context.Context, tx *sql.Tx, id ident.RepoID) error {
		_, err := tx.ExecContext(ctx, `INSERT INTO grants (repo_id, user_name, role)
			SELECT CAST($1 AS TEXT), name, CAST($2 AS BIGINT) FROM users WHERE name = $3`, id, int64(perm.Admin), name)
		return wrap(err, "make %s the repository's admin", name)
	}
}

// Revoke takes a user's grant away.
func (s *Store) Revoke(ctx context.Context, repo catalog.Entry, name ident.User) error {
	err := s.db.Transact(ctx, func(tx *sql.Tx) error {
		return database.ChangeOne(ctx, tx, fmt.Errorf("%s %w in %s", name, ErrNoGrant, repo.Path),
			`DELETE FROM grants WHERE repo_id = $1 AND lower(user_name) = lower($2)`, repo.ID, name)
	})
	return wrap(err, "revoke the grant of %s in %s", name, repo.Path)
}

// Grants lists one repository's grants, or for an empty id those of all live ones.
func (s *Store) Grants(ctx context.Context, id ident.RepoID) ([]Grant, error) {
	grants, err := database.Collect(ctx, s.db, func(rows *sql.Rows, g *Grant) error {
		return rows.Scan(&g.Repo, &g.User, &g.Role)
	}, `SELECT path, user_name, role FROM grants JOIN repos ON id = repo_id
		WHERE state = 'live' AND (id = $1 OR $1 = '') ORDER BY path, user_name`, id)
	return grants, wrap(err, "list the grants")
}
