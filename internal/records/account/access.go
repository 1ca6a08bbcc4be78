package account

import (
	"context"
	"database/sql"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

// Settings are a repository's switches. One that the database does not know has them all off.
type Settings struct {
	Public  bool `json:"public"`   // anyone may read
	GitPush bool `json:"git_push"` // anyone may push over git://, if it is public
	RefsFor bool `json:"refs_for"` // readers who are logged in may propose changes through refs/for/
}

// Access is one user's standing in one repository.
type Access struct {
	Role Role
	Settings
}

// Grant is a role that was given to a user.
type Grant struct {
	Repo ident.Repo `json:"repo"`
	User ident.User `json:"user"`
	Role Role       `json:"role"`
}

func effective(u User, granted Role, settings Settings) Access {
	if settings.Public {
		granted = max(granted, Read)
	}
	if u.Admin {
		granted = Admin
	}
	return Access{granted, settings}
}

// Access says what a user may do at a path, whether or not a repository is there.
func (s *Store) Access(ctx context.Context, u User, path ident.Repo) (Access, error) {
	return s.access.Get(s.db, visit{u.Name, u.Admin, path}, func() (Access, error) { return s.lookUpAccess(ctx, u, path) })
}

type visit struct {
	user  ident.User
	admin bool
	path  ident.Repo
}

func (s *Store) lookUpAccess(ctx context.Context, u User, path ident.Repo) (Access, error) {
	var granted Role
	var settings Settings
	_, err := s.db.Lookup(ctx, `SELECT coalesce(role, 0), coalesce(public, 0), coalesce(git_push, 0), coalesce(refs_for, 0)
		FROM (SELECT 1) AS one
		LEFT JOIN repo_settings ON repo_settings.repo = $1
		LEFT JOIN grants ON grants.repo = $1 AND user_name = $2`,
		[]any{string(path), string(u.Name)}, &granted, &settings.Public, &settings.GitPush, &settings.RefsFor)
	if err != nil {
		return Access{}, err
	}
	return effective(u, granted, settings), nil
}

// AccessTable is Access for many paths: it reads all that concerns the user at once.
func (s *Store) AccessTable(ctx context.Context, u User) (func(ident.Repo) Access, error) {
	granted, settings := map[ident.Repo]Role{}, map[ident.Repo]Settings{}
	_, err := database.Collect(ctx, s.db, func(rows *sql.Rows, g *Grant) error {
		err := rows.Scan(&g.Repo, &g.Role)
		granted[g.Repo] = g.Role
		return err
	}, `SELECT repo, role FROM grants WHERE user_name = $1`, u.Name)
	if err != nil {
		return nil, err
	}
	_, err = database.Collect(ctx, s.db, func(rows *sql.Rows, row *Settings) error {
		var path ident.Repo
		err := rows.Scan(&path, &row.Public, &row.GitPush, &row.RefsFor)
		settings[path] = *row
		return err
	}, `SELECT repo, public, git_push, refs_for FROM repo_settings`)
	return func(path ident.Repo) Access { return effective(u, granted[path], settings[path]) }, err
}

// Settings returns a repository's switches.
func (s *Store) Settings(ctx context.Context, path ident.Repo) (Settings, error) {
	access, err := s.Access(ctx, User{}, path)
	return access.Settings, err
}

// SettingsChange holds new values for some switches, and nil for the others.
type SettingsChange struct{ Public, GitPush, RefsFor *bool }

// ChangeSettings sets some of a repository's switches.
func (s *Store) ChangeSettings(ctx context.Context, path ident.Repo, change SettingsChange) error {
	value := func(set *bool) sql.NullInt64 {
		return sql.NullInt64{Int64: flag(set != nil && *set), Valid: set != nil}
	}
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		if err := insertSettings(ctx, tx, path, Settings{}); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `UPDATE repo_settings SET public = coalesce($1, public), git_push = coalesce($2, git_push),
			refs_for = coalesce($3, refs_for) WHERE repo = $4`, value(change.Public), value(change.GitPush), value(change.RefsFor), path)
		return err
	})
}

func insertSettings(ctx context.Context, tx *sql.Tx, path ident.Repo, settings Settings) error {
	_, err := tx.ExecContext(ctx, `INSERT INTO repo_settings (repo, public, git_push, refs_for) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`,
		path, flag(settings.Public), flag(settings.GitPush), flag(settings.RefsFor))
	return err
}

// Grant gives a user a role, in place of any other.
func (s *Store) Grant(ctx context.Context, g Grant) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		if err := requireUser(ctx, tx, g.User); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO grants (repo, user_name, role) VALUES ($1, $2, $3)
			ON CONFLICT (repo, user_name) DO UPDATE SET role = excluded.role`, g.Repo, g.User, int64(g.Role))
		return err
	})
}

// Revoke takes a user's grant away.
func (s *Store) Revoke(ctx context.Context, path ident.Repo, name ident.User) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		return changeOne(ctx, tx, fmt.Errorf("%s has no grant in %s", name, path),
			`DELETE FROM grants WHERE repo = $1 AND user_name = $2`, path, name)
	})
}

// Grants lists one repository's grants, or those of all for an empty path.
func (s *Store) Grants(ctx context.Context, path ident.Repo) ([]Grant, error) {
	return database.Collect(ctx, s.db, func(rows *sql.Rows, g *Grant) error {
		return rows.Scan(&g.Repo, &g.User, &g.Role)
	}, `SELECT repo, user_name, role FROM grants WHERE repo = $1 OR $1 = '' ORDER BY repo, user_name`, path)
}

// ResetRepo forgets all that was said of a path, so that no repository inherits it, and starts it
// afresh with settings and, unless anonymous, an owner who is its admin.
func (s *Store) ResetRepo(ctx context.Context, path ident.Repo, settings Settings, owner ident.User) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		if err := forgetRepo(ctx, tx, path); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO grants (repo, user_name, role)
			SELECT CAST($1 AS TEXT), name, CAST($2 AS BIGINT) FROM users WHERE name = $3`, path, int64(Admin), owner)
		if err != nil || settings == (Settings{}) {
			return err
		}
		return insertSettings(ctx, tx, path, settings)
	})
}

// CopyRepo gives one path exactly the settings and grants of another.
func (s *Store) CopyRepo(ctx context.Context, from, to ident.Repo) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		if err := forgetRepo(ctx, tx, to); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `INSERT INTO grants (repo, user_name, role)
			SELECT CAST($1 AS TEXT), user_name, role FROM grants WHERE repo = $2`, to, from)
		if err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, `INSERT INTO repo_settings (repo, public, git_push, refs_for)
			SELECT CAST($1 AS TEXT), public, git_push, refs_for FROM repo_settings WHERE repo = $2`, to, from)
		return err
	})
}

func forgetRepo(ctx context.Context, tx *sql.Tx, path ident.Repo) error {
	if _, err := tx.ExecContext(ctx, `DELETE FROM grants WHERE repo = $1`, path); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, `DELETE FROM repo_settings WHERE repo = $1`, path)
	return err
}
