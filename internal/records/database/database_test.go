package database

import (
	"crypto/rand"
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func openAt(t *testing.T, dir string) *DB {
	t.Helper()
	db, err := OpenSQLite(t.Context(), filepath.Join(dir, FileName))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func TestMigrations(t *testing.T) {
	db, ctx := openAt(t, t.TempDir()), t.Context()
	steps := []string{`CREATE TABLE notes (id SERIAL_KEY, body BYTEA); INSERT INTO notes (body) VALUES ('a')`}
	if err := db.Migrate(ctx, "notes", steps); err != nil {
		t.Fatal(err)
	}
	if err := db.Migrate(ctx, "notes", append(steps, `DELETE FROM notes`, `NONSENSE`)); err == nil {
		t.Fatal("a broken step passed")
	}
	if err := db.Migrate(ctx, "notes", append(steps, `INSERT INTO notes (body) VALUES ('b')`)); err != nil {
		t.Fatal(err)
	}
	err := db.Migrate(ctx, "notes", steps)
	if err == nil || !strings.Contains(err.Error(), "notes tables have format version 2") {
		t.Errorf("an older program got %v", err)
	}
	bodies, err := Collect(ctx, db, func(rows *sql.Rows, body *string) error { return rows.Scan(body) }, `SELECT body FROM notes ORDER BY id`)
	if err != nil || strings.Join(bodies, "") != "ab" {
		t.Errorf("rows %q, %v", bodies, err)
	}
}

func TestRacingFirstOpensAgreeOnASecret(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "odd ?#% name")
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	secrets := make([]string, 4)
	var group sync.WaitGroup
	for i := range secrets {
		group.Go(func() {
			db, err := OpenSQLite(t.Context(), filepath.Join(dir, FileName))
			if err != nil {
				t.Error(err)
				return
			}
			defer db.Close()
			secret, err := db.Secret(t.Context(), "seed", func() ([]byte, error) { return []byte(rand.Text()), nil })
			if secrets[i] = string(secret); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if secrets[0] == "" || strings.Join(secrets, "") != strings.Repeat(secrets[0], len(secrets)) {
		t.Errorf("secrets %q", secrets)
	}
	if info, err := os.Stat(filepath.Join(dir, FileName)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
}
