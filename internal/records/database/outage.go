package database

import (
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// lookupTimeout turns a database that does not answer into an error.
const lookupTimeout = 15 * time.Second

// EngineError is a failure of one of the servers that a cluster depends on.
type EngineError interface {
	error
	Engine() string // "database" or "bucket"
}

// connectionError is what the PostgreSQL driver makes of a connection that broke.
type connectionError interface {
	error
	SafeToRetry() bool
}

// Outage words the failure of a cluster's engine for a client, leaving out addresses.
func Outage(err error) (message string, ok bool) {
	engine := "database"
	if failure, ok := errors.AsType[EngineError](err); ok {
		engine = failure.Engine()
	} else if !unreachable(err) {
		return "", false
	}
	return "the cluster's " + engine + " is unavailable", true
}

func unreachable(err error) bool {
	_, refused := errors.AsType[*pgconn.ConnectError](err)
	_, broken := errors.AsType[connectionError](err)
	answer, answered := errors.AsType[*pgconn.PgError](err)
	const shuttingDown = "57P"
	return refused || broken || errors.Is(err, driver.ErrBadConn) || answered && strings.HasPrefix(answer.Code, shuttingDown)
}

// lostConnection marks a network error as the database's: alone, it could be the client's.
type lostConnection struct{ error }

func (e lostConnection) Unwrap() error { return e.error }
func (lostConnection) Engine() string  { return "database" }

func (db *DB) markOutage(err error) error {
	_, network := errors.AsType[net.Error](err)
	if db.Dialect == Postgres && (network || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF)) {
		return lostConnection{err}
	}
	return err
}
