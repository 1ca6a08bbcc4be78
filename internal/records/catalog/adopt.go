package catalog

import (
	"context"
	"database/sql"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/records/database"
)

// Table is a table whose rows refer to a repository, by the column repo_id.
type Table struct {
	Name string
	Noun string // what its rows are, such as "grants"; empty if they are not worth reporting
	Key  string // the column that is unique within a repository, if any
	// AfterAdopt, if not nil, recomputes what is derived from a repository's rows.
	AfterAdopt func(ctx context.Context, tx *sql.Tx, id ident.RepoID) error
}

// Redirects holds the paths that repositories were renamed from.
var Redirects = Table{Name: "repo_redirects", Noun: "former paths"}

// Count is a number of records of one kind.
type Count struct {
	Noun string
	Rows int64
}

// Adopt gives the records of a missing repository to a live one, and deletes the missing one's entry.
// Where both have a record, the live one's stays. A setting that is on in either is on.
func (c *Catalog) Adopt(ctx context.Context, missing, live Entry, tables []Table) (moved []Count, err error) {
	err = c.change(ctx, "adopt", missing, func(tx *sql.Tx) error {
		err := database.ChangeOne(ctx, tx, Changed(live), `UPDATE repos SET public = public | $1, git_push = git_push | $2, refs_for = refs_for | $3
			WHERE id = $4 AND state = 'live'`, database.Flag(missing.Public), database.Flag(missing.GitPush), database.Flag(missing.RefsFor), live.ID)
		if err != nil {
			return err
		}
		for _, table := range tables {
			rows, err := table.adopt(ctx, tx, missing.ID, live.ID)
			if err != nil {
				return fmt.Errorf("move the rows of %s: %w", table.Name, err)
			}
			if rows > 0 && table.Noun != "" {
				moved = append(moved, Count{table.Noun, rows})
			}
		}
		return database.ChangeOne(ctx, tx, Changed(missing), `DELETE FROM repos WHERE id = $1 AND state = 'missing'`, missing.ID)
	})
	return moved, err
}

func (t Table) adopt(ctx context.Context, tx *sql.Tx, from, to ident.RepoID) (rows int64, err error) {
	statement := `UPDATE ` + t.Name + ` SET repo_id = $2 WHERE repo_id = $1`
	if t.Key != "" {
		statement += ` AND ` + t.Key + ` NOT IN (SELECT ` + t.Key + ` FROM ` + t.Name + ` WHERE repo_id = $2)`
	}
	rows, err = database.Change(ctx, tx, statement, from, to)
	if err != nil || t.AfterAdopt == nil {
		return rows, err
	}
	return rows, t.AfterAdopt(ctx, tx, to)
}
