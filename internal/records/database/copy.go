package database

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"strings"
)

// rowsPerInsert keeps a statement's parameters well below either engine's bound.
const rowsPerInsert = 200

// CopyTables replaces the rows of all of a SQLite database's tables with those of a PostgreSQL one,
// or the other way round, in one transaction and from one snapshot. Both must be fully migrated.
func CopyTables(ctx context.Context, to, from *DB) error {
	if err := sameVersions(ctx, to, from); err != nil {
		return fmt.Errorf("compare the databases' versions: %w", err)
	}
	lite := from
	if to.Dialect == SQLite {
		lite = to
	}
	// The order of creation puts a table after those it refers to.
	tables, err := Column[string](ctx, lite,
		`SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%' AND name <> 'schema_versions' ORDER BY rowid`)
	if err != nil {
		return fmt.Errorf("list the tables to copy: %w", err)
	}
	snapshot := &sql.TxOptions{ReadOnly: true}
	if from.Dialect == Postgres {
		snapshot.Isolation = sql.LevelRepeatableRead
	}
	source, err := from.BeginTx(ctx, snapshot)
	if err != nil {
		return fmt.Errorf("start reading the tables to copy: %w", err)
	}
	defer func() { _ = source.Rollback() }() // it only reads
	return to.Transact(ctx, func(dest *sql.Tx) error {
		for _, table := range tables {
			if err := copyTable(ctx, dest, source, table); err != nil {
				return fmt.Errorf("copy the table %s: %w", table, err)
			}
		}
		if to.Dialect == Postgres {
			return continueSerials(ctx, dest, source)
		}
		return nil
	})
}

// sameVersions keeps a component's tables from being left behind unnoticed.
func sameVersions(ctx context.Context, to, from *DB) error {
	ours, err := Versions(ctx, to)
	if err != nil {
		return err
	}
	theirs, err := Versions(ctx, from)
	if err != nil {
		return err
	}
	delete(ours, "cluster")
	delete(theirs, "cluster")
	if !maps.Equal(ours, theirs) {
		return fmt.Errorf("the two databases have different tables: %v and %v", ours, theirs)
	}
	return nil
}

func copyTable(ctx context.Context, dest, source *sql.Tx, table string) error {
	if _, err := dest.ExecContext(ctx, `DELETE FROM "`+table+`"`); err != nil {
		return err
	}
	rows, err := source.QueryContext(ctx, `SELECT * FROM "`+table+`"`)
	if err != nil {
		return err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return err
	}
	var values []any
	for rows.Next() {
		if values, err = appendRow(values, rows, columns); err != nil {
			return err
		}
		if len(values) == rowsPerInsert*len(columns) {
			if err := insertRows(ctx, dest, table, columns, values); err != nil {
				return err
			}
			values = values[:0]
		}
	}
	if err := rows.Err(); err != nil || len(values) == 0 {
		return err
	}
	return insertRows(ctx, dest, table, columns, values)
}

// appendRow goes by the declared types, since SQLite keeps a value in whatever type it was given.
func appendRow(values []any, rows *sql.Rows, columns []*sql.ColumnType) ([]any, error) {
	row := make([]any, len(columns))
	for i, column := range columns {
		switch column.DatabaseTypeName() {
		case "BLOB", "BYTEA":
			row[i] = new(sql.Null[[]byte])
		case "TEXT":
			row[i] = new(sql.NullString)
		default:
			row[i] = new(sql.NullInt64)
		}
	}
	if err := rows.Scan(row...); err != nil {
		return nil, err
	}
	for _, value := range row {
		if blob, ok := value.(*sql.Null[[]byte]); ok && blob.Valid {
			value = append([]byte{}, blob.V...) // nil would be NULL
		}
		values = append(values, value)
	}
	return values, nil
}

func insertRows(ctx context.Context, dest *sql.Tx, table string, columns []*sql.ColumnType, values []any) error {
	var names, tuples []string
	for _, column := range columns {
		names = append(names, `"`+column.Name()+`"`)
	}
	for at := 0; at < len(values); at += len(columns) {
		places := make([]string, len(columns))
		for i := range places {
			places[i] = fmt.Sprint("$", at+i+1)
		}
		tuples = append(tuples, "("+strings.Join(places, ", ")+")")
	}
	_, err := dest.ExecContext(ctx, `INSERT INTO "`+table+`" (`+strings.Join(names, ", ")+`) VALUES `+strings.Join(tuples, ", "), values...)
	return err
}

// continueSerials has PostgreSQL count on from where SQLite stopped.
func continueSerials(ctx context.Context, dest, source *sql.Tx) error {
	type serial struct {
		table string
		last  int64
	}
	serials, err := Collect(ctx, source, func(rows *sql.Rows, s *serial) error { return rows.Scan(&s.table, &s.last) },
		`SELECT name, seq FROM sqlite_sequence WHERE seq > 0`)
	if err != nil {
		return fmt.Errorf("read the tables' serial numbers: %w", err)
	}
	for _, s := range serials {
		_, err := dest.ExecContext(ctx, `SELECT setval(pg_get_serial_sequence($1::text, attname), $2)
			FROM pg_attribute WHERE attrelid = $1::text::regclass AND attidentity <> ''`, s.table, s.last)
		if err != nil {
			return fmt.Errorf("set the serial number of the table %s: %w", s.table, err)
		}
	}
	return nil
}
