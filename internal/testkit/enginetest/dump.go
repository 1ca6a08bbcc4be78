package enginetest

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"

	"github.com/jackc/pgx/v5"
)

// unportable matches the lines of a dump that only psql, or only a newer PostgreSQL, understands.
var unportable = regexp.MustCompile(`(?m)^(--( .*)?|\\(un)?restrict .*|SET transaction_timeout .*)\n+`)

// Dump returns the database as plain SQL, which Exec can load.
func (s Space) Dump() (string, error) {
	initdb, err := find("initdb", postgresPrograms)
	if err != nil {
		return "", err
	}
	program := filepath.Join(filepath.Dir(initdb), "pg_dump")
	dump, err := exec.Command(program, "--column-inserts", "--no-owner", "--no-privileges", s.Postgres()).Output()
	if err != nil {
		return "", fmt.Errorf("dump the database: %w", err)
	}
	return unportable.ReplaceAllString(string(dump), ""), nil
}

// Exec runs SQL statements in the database.
func (s Space) Exec(statements string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, s.Postgres())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statements)
	return err
}
