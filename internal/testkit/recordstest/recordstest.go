// Package recordstest gives tests a database with the tables that most records refer to.
package recordstest

import (
	"path/filepath"
	"testing"

	"packd/internal/base/ident"
	"packd/internal/records/account"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

// SQLite opens a new database.
func SQLite(t testing.TB) *database.DB {
	t.Helper()
	db, err := database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), database.FileName))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

// Migrate makes the catalog's and the accounts' tables, and then those of further components.
func Migrate(t testing.TB, db *database.DB, further ...database.Schema) {
	t.Helper()
	if err := db.Migrate(t.Context(), append([]database.Schema{catalog.Schema(nil), account.Schema}, further...)...); err != nil {
		t.Fatal(err)
	}
}

// AddRepo adds a live repository whose id and path are both name.
func AddRepo(t testing.TB, db *database.DB, name string) catalog.Entry {
	t.Helper()
	e := catalog.Entry{ID: ident.RepoID(name), Path: ident.Repo(name), State: catalog.Live}
	if err := catalog.New(db).Add(t.Context(), e, nil); err != nil {
		t.Fatal(err)
	}
	return e
}
