// Package catalog gives each repository an id, and records its path, state and settings. Every other
// record of a repository refers to that id, and is deleted with it.
package catalog

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"slices"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/records/database"
)

// State is where a repository is in its life. The words are stored.
type State string

// The states. Only a live repository is served, and only it occupies its path.
const (
	Creating State = "creating" // its content is not in place yet
	Live     State = "live"
	Removed  State = "removed" // kept whole, until it expires
	Missing  State = "missing" // its content was taken away by hand; the records are kept until they expire
)

// Entry is one repository.
type Entry struct {
	ID    ident.RepoID
	Path  ident.Repo // as stored; unless it is live, the last that it had
	State State
	Since time.Time // when it got this state and path
	// ByPath says that the repository's config does not hold its id, so it is known by its path alone.
	ByPath bool
	// CopyOf is the id that such a config holds in its place, if it was copied from another repository.
	CopyOf ident.RepoID
	perm.Settings
}

// Catalog is the table of a server's repositories.
type Catalog struct {
	db   *database.DB
	live database.Memo[ident.Repo, Entry]
}

// New needs Schema.
func New(db *database.DB) *Catalog { return &Catalog{db: db} }

const selectEntries = `SELECT id, path, state, since, by_path, copy_of, public, git_push, refs_for FROM repos `

func (e *Entry) columns() []any {
	return []any{&e.ID, &e.Path, &e.State, unixMilli{&e.Since}, &e.ByPath, &e.CopyOf, &e.Public, &e.GitPush, &e.RefsFor}
}

type unixMilli struct{ target *time.Time }

func (u unixMilli) Scan(value any) error {
	var milliseconds sql.NullInt64
	err := milliseconds.Scan(value)
	*u.target = time.UnixMilli(milliseconds.Int64).UTC()
	return err
}

// lookup returns the zero Entry if there is none.
func (c *Catalog) lookup(ctx context.Context, query string, args ...any) (e Entry, err error) {
	if _, err := c.db.Lookup(ctx, query, args, e.columns()...); err != nil {
		return Entry{}, fmt.Errorf("look up the repository %s: %w", args[0], err)
	}
	return e, nil
}

func collect(ctx context.Context, q database.Querier, condition string, args ...any) ([]Entry, error) {
	entries, err := database.Collect(ctx, q, func(rows *sql.Rows, e *Entry) error { return rows.Scan(e.columns()...) }, selectEntries+condition, args...)
	if err != nil {
		return nil, fmt.Errorf("list repositories: %w", err)
	}
	return entries, nil
}

// At returns the live repository at exactly this path. Its ID is empty if there is none.
func (c *Catalog) At(ctx context.Context, path ident.Repo) (Entry, error) {
	return c.live.Get(c.db, path, func() (Entry, error) {
		return c.lookup(ctx, selectEntries+`WHERE path = $1 AND state = 'live'`, path)
	})
}

// Get returns a repository in any state. Its ID is empty if there is none.
func (c *Catalog) Get(ctx context.Context, id ident.RepoID) (Entry, error) {
	return c.lookup(ctx, selectEntries+`WHERE id = $1`, id)
}

// Redirect returns the live repository that was renamed from a path, and whether that path was
// spelled exactly so. Its ID is empty if there is none.
func (c *Catalog) Redirect(ctx context.Context, path ident.Repo) (e Entry, exact bool, err error) {
	formers, err := database.Column[ident.Repo](ctx, c.db, `SELECT path FROM repo_redirects WHERE folded = $1`, path.Fold())
	if err != nil {
		return Entry{}, false, fmt.Errorf("look up the former path %s: %w", path, err)
	}
	former, ok := path.Among(formers)
	if !ok {
		return Entry{}, false, nil
	}
	e, err = c.lookup(ctx, selectEntries+`WHERE id = (SELECT repo_id FROM repo_redirects WHERE path = $1) AND state = 'live'`, former)
	return e, former == path, err
}

// Named returns the repositories in some states that a path means, the latest first: those with
// exactly that path, or else those whose one spelling differs from it only in case.
func (c *Catalog) Named(ctx context.Context, path ident.Repo, states ...State) ([]Entry, error) {
	entries, err := collect(ctx, c.db, `WHERE folded = $1 ORDER BY since DESC`, path.Fold())
	entries = inStates(entries, states)
	stored, _ := path.Among(Paths(entries))
	return slices.DeleteFunc(entries, func(e Entry) bool { return e.Path != stored }), err
}

// List returns the repositories in some states, sorted by path and then by age.
func (c *Catalog) List(ctx context.Context, states ...State) ([]Entry, error) {
	condition := `WHERE state <> 'live'` // which has an index
	if slices.Contains(states, Live) {
		condition = ""
	}
	entries, err := collect(ctx, c.db, condition)
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Or(cmp.Compare(a.Path, b.Path), a.Since.Compare(b.Since)) })
	return inStates(entries, states), err
}

// ListByPath returns the live repositories whose configs lack their ids.
func (c *Catalog) ListByPath(ctx context.Context) ([]Entry, error) {
	return collect(ctx, c.db, `WHERE by_path = 1 AND state = 'live'`)
}

func inStates(entries []Entry, states []State) []Entry {
	return slices.DeleteFunc(entries, func(e Entry) bool { return !slices.Contains(states, e.State) })
}

// Paths returns the entries' paths.
func Paths(entries []Entry) []ident.Repo {
	paths := make([]ident.Repo, len(entries))
	for i, e := range entries {
		paths[i] = e.Path
	}
	return paths
}
