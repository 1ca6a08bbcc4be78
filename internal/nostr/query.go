package nostr

import (
	"encoding/hex"
	"strconv"
	"strings"

	"packd/internal/records/database"
)

// maxParameters is where a query's byte strings turn from parameters into hexadecimal literals:
// binding takes SQLite's driver quadratic time, and a filter may have thousands of values.
const maxParameters = 100

// query builds a statement. No text from a client ever enters one, only hashes and numbers.
type query struct {
	strings.Builder
	dialect database.Dialect
	args    []any
}

func (s *Store) newQuery(start string) *query {
	q := &query{dialect: s.db.Dialect}
	q.add(start)
	return q
}

func (q *query) add(parts ...string) {
	for _, part := range parts {
		q.WriteString(part)
	}
}

func (q *query) parameter(value any) string {
	q.args = append(q.args, value)
	return "$" + strconv.Itoa(len(q.args))
}

func (q *query) int(value int64) string { return q.parameter(value) }

func (q *query) bytes(value []byte) string {
	switch {
	case len(q.args) < maxParameters:
		return q.parameter(value)
	case q.dialect == database.Postgres:
		return `'\x` + hex.EncodeToString(value) + `'::bytea`
	}
	return `X'` + hex.EncodeToString(value) + `'`
}

func (q *query) terms(terms termSet) string {
	return list(terms, func(t term) string { return q.bytes(t[:]) })
}

func (q *query) ids(ids []ID) string {
	return list(ids, func(id ID) string { return q.bytes(id[:]) })
}

func numbers[T Kind | Status](values []T) string {
	return list(values, func(value T) string { return strconv.Itoa(int(value)) })
}

func list[T any](values []T, write func(T) string) string {
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = write(value)
	}
	return strings.Join(texts, ", ")
}
