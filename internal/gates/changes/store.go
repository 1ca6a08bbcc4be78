package changes

import (
	"context"
	"database/sql"
	"errors"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

// Schema is the table of changes. A change exists when it has both a row and a ref. The row comes
// first, and reserves the number for one push. Branch and topic are bytes, since ref names need not
// be UTF-8. An embedding program's user may have no account, and is then the external_author.
var Schema = database.Schema{Component: "changes", Steps: []database.Step{
	database.SQL(`
		CREATE TABLE changes (
			repo TEXT NOT NULL, number BIGINT NOT NULL, branch BYTEA NOT NULL, topic BYTEA NOT NULL,
			author TEXT REFERENCES users (name) ON DELETE SET NULL ON UPDATE CASCADE,
			PRIMARY KEY (repo, number))`),
	database.Rebuild("changes", "", `
		CREATE TABLE changes (
			repo_id TEXT NOT NULL REFERENCES repos (id) ON DELETE CASCADE,
			number BIGINT NOT NULL, branch BYTEA NOT NULL, topic BYTEA NOT NULL,
			author TEXT REFERENCES users (name) ON DELETE SET NULL ON UPDATE CASCADE, external_author TEXT,
			PRIMARY KEY (repo_id, number));
		INSERT INTO changes SELECT r.id, o.number, o.branch, o.topic, o.author, NULL FROM "old" o JOIN repos r ON r.path = o.repo`),
}}

// Table is the table of changes.
var Table = catalog.Table{Name: "changes", Noun: "changes", Key: "number"}

// proposal is what makes two pushes the same change.
type proposal struct {
	repo   ident.RepoID
	author ident.User
	branch refs.Name
	topic  string
}

func (p proposal) args() []any {
	return []any{string(p.repo), string(p.author), []byte(p.branch), []byte("/" + p.topic)}
}

// find returns the change that a proposal updates, or 0. One without a topic is always new.
func (g *Gate) find(ctx context.Context, p *gate.Push, proposed proposal) (number, error) {
	if proposed.topic == "" {
		return 0, nil
	}
	numbers, err := database.Column[number](ctx, g.DB, `SELECT number FROM changes WHERE repo_id = $1 AND coalesce(author, external_author) = $2
		AND branch = $3 AND topic = $4 ORDER BY number DESC`, proposed.args()...)
	for _, n := range numbers {
		if !p.Current(n.ref()).IsZero() {
			return n, nil
		}
	}
	return 0, err
}

// reserve takes the next number that is above floor. It tries again when another node is quicker.
func (g *Gate) reserve(ctx context.Context, proposed proposal, floor number) (n number, err error) {
	for {
		err = g.DB.Transact(ctx, func(tx *sql.Tx) error {
			if err := tx.QueryRowContext(ctx, `SELECT coalesce(max(number), 0) FROM changes WHERE repo_id = $1`, string(proposed.repo)).Scan(&n); err != nil {
				return err
			}
			return tx.QueryRowContext(ctx, `INSERT INTO changes (repo_id, author, external_author, branch, topic, number)
				VALUES ($1, (SELECT name FROM users WHERE name = $2), nullif($2, (SELECT name FROM users WHERE name = $2)), $3, $4, $5)
				ON CONFLICT DO NOTHING RETURNING number`, append(proposed.args(), int64(max(n, floor)+1))...).Scan(&n)
		})
		if !errors.Is(err, sql.ErrNoRows) {
			return n, err
		}
	}
}

func (g *Gate) release(ctx context.Context, repo ident.RepoID, n number) error {
	_, err := g.DB.ExecNoSync(ctx, `DELETE FROM changes WHERE repo_id = $1 AND number = $2`, string(repo), int64(n))
	return err
}

func (g *Gate) branchOf(ctx context.Context, repo ident.RepoID, n number) (refs.Name, error) {
	var branch []byte
	err := g.DB.QueryRowContext(ctx, `SELECT branch FROM changes WHERE repo_id = $1 AND number = $2`, string(repo), int64(n)).Scan(&branch)
	return refs.Name(branch), err
}

func (g *Gate) authors(ctx context.Context, repo ident.RepoID) (map[number]ident.User, error) {
	authors := map[number]ident.User{}
	_, err := database.Collect(ctx, g.DB, func(rows *sql.Rows, n *number) error {
		var author ident.User
		err := rows.Scan(n, &author)
		authors[*n] = author
		return err
	}, `SELECT number, coalesce(author, external_author, '') FROM changes WHERE repo_id = $1`, string(repo))
	return authors, err
}
