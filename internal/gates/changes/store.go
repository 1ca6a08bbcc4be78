package changes

import (
	"context"
	"database/sql"
	"errors"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/records/database"
)

// A change exists when it has both a row and a ref. The row comes first, and reserves the number
// for one push. Branch and topic are bytes, since ref names need not be UTF-8.
var schema = []string{`
	CREATE TABLE changes (
		repo TEXT NOT NULL, number BIGINT NOT NULL, branch BYTEA NOT NULL, topic BYTEA NOT NULL,
		author TEXT REFERENCES users (name) ON DELETE SET NULL ON UPDATE CASCADE,
		PRIMARY KEY (repo, number))`}

// proposal is what makes two pushes the same change.
type proposal struct {
	repo   ident.Repo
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
	numbers, err := database.Collect(ctx, g.db, func(rows *sql.Rows, n *number) error { return rows.Scan(n) },
		`SELECT number FROM changes WHERE repo = $1 AND author = $2 AND branch = $3 AND topic = $4 ORDER BY number DESC`, proposed.args()...)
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
		err = g.db.Transact(ctx, func(tx *sql.Tx) error {
			if err := tx.QueryRowContext(ctx, `SELECT coalesce(max(number), 0) FROM changes WHERE repo = $1`, string(proposed.repo)).Scan(&n); err != nil {
				return err
			}
			return tx.QueryRowContext(ctx, `INSERT INTO changes (repo, author, branch, topic, number) VALUES ($1, $2, $3, $4, $5)
				ON CONFLICT DO NOTHING RETURNING number`, append(proposed.args(), int64(max(n, floor)+1))...).Scan(&n)
		})
		if !errors.Is(err, sql.ErrNoRows) {
			return n, err
		}
	}
}

func (g *Gate) release(ctx context.Context, path ident.Repo, n number) error {
	_, err := g.db.ExecNoSync(ctx, `DELETE FROM changes WHERE repo = $1 AND number = $2`, string(path), int64(n))
	return err
}

func (g *Gate) authors(ctx context.Context, path ident.Repo) (map[number]ident.User, error) {
	authors := map[number]ident.User{}
	_, err := database.Collect(ctx, g.db, func(rows *sql.Rows, n *number) error {
		var author ident.User
		err := rows.Scan(n, &author)
		authors[*n] = author
		return err
	}, `SELECT number, coalesce(author, '') FROM changes WHERE repo = $1`, string(path))
	return authors, err
}

// Follow moves a repository's changes to its new path, or forgets them if that is empty.
func (g *Gate) Follow(ctx context.Context, from, to ident.Repo) error {
	return g.db.Transact(ctx, func(tx *sql.Tx) error {
		if to == "" {
			_, err := tx.ExecContext(ctx, `DELETE FROM changes WHERE repo = $1`, string(from))
			return err
		}
		if _, err := tx.ExecContext(ctx, `DELETE FROM changes WHERE repo = $1`, string(to)); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `UPDATE changes SET repo = $1 WHERE repo = $2`, string(to), string(from))
		return err
	})
}
