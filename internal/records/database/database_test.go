package database

import (
	"crypto/rand"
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
	notes := func(further ...Step) Schema {
		first := SQL(`CREATE TABLE notes (id SERIAL_KEY, body BYTEA); INSERT INTO notes (body) VALUES ('a'), ('x'); DELETE FROM notes WHERE id = 2`)
		return Schema{"notes", append([]Step{first}, further...)}
	}
	if err := db.Migrate(ctx, notes()); err != nil {
		t.Fatal(err)
	}
	if err := db.Migrate(ctx, notes(SQL(`DELETE FROM notes`)), Schema{"other", []Step{SQL(`NONSENSE`)}}); err == nil {
		t.Fatal("a broken step passed")
	}
	rebuild := Rebuild("notes", "id", `CREATE TABLE notes (id SERIAL_KEY, text BYTEA); INSERT INTO notes SELECT * FROM "old"`)
	if err := db.Migrate(ctx, notes(rebuild, SQL(`INSERT INTO notes (text) VALUES ('b')`))); err != nil {
		t.Fatal(err)
	}
	err := db.Migrate(ctx, notes())
	if err == nil || !strings.Contains(err.Error(), "notes tables have format version 3") {
		t.Errorf("an older program got %v", err)
	}
	rows, err := Column[string](ctx, db, `SELECT id || text FROM notes ORDER BY id`)
	if err != nil || strings.Join(rows, " ") != "1a 3b" {
		t.Errorf("rows %q, %v", rows, err)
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
			if err := db.Migrate(t.Context(), SecretSchema); err != nil {
				t.Error(err)
			}
			secret, err := db.Secret(t.Context(), "seed", func() ([]byte, error) { return []byte(rand.Text()), nil })
			secrets[i] = string(secret)
			if err != nil {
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
