package database

import (
	"database/sql/driver"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// EngineError is a failure of one of the servers that a cluster stands on.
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
