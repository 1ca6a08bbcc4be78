// Package pushlog records every push attempt, with its verdict and the reasons for it.
package pushlog

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"log/slog"
	"time"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/records/database"
)

var schema = []string{`
	CREATE TABLE push_log (
		serial SERIAL_KEY, at BIGINT NOT NULL, repo TEXT NOT NULL, user_name TEXT NOT NULL,
		verdict TEXT NOT NULL, details TEXT NOT NULL);
	CREATE INDEX push_log_by_repo ON push_log (repo, serial)`}

const (
	writeTime  = 5 * time.Second // the pusher waits no longer for a database that is down
	pruneBatch = 1000
)

// Log is the push log. As a gate it passes everything, and writes down how it ended.
type Log struct {
	gate.AllowAll
	db     *database.DB
	errors *slog.Logger
}

// Open makes the log's table if need be. It holds nothing open, so several may share a database.
func Open(ctx context.Context, db *database.DB, errors *slog.Logger) (*Log, error) {
	return &Log{db: db, errors: errors}, db.Migrate(ctx, "pushlog", schema)
}

// Finished writes the entry before the push returns, but does not wait for the disk.
func (l *Log) Finished(ctx context.Context, p *gate.Push) {
	ctx, cancel := context.WithTimeout(ctx, writeTime)
	defer cancel()
	verdict, details := describe(p)
	text, err := json.Marshal(details)
	if err == nil {
		_, err = l.db.ExecNoSync(ctx, `INSERT INTO push_log (at, repo, user_name, verdict, details) VALUES ($1, $2, $3, $4, $5)`,
			time.Now().UnixMilli(), string(p.Repo), string(p.User), string(verdict), string(text))
	}
	if err != nil {
		l.errors.Error("a push is missing from the push log", "push", p.ID, "repo", p.Repo, "user", p.User, "verdict", verdict, "error", err)
	}
}

// Query chooses entries. Empty fields choose all.
type Query struct {
	Repo    ident.Repo
	User    ident.User
	Refused bool   // only attempts of which some ref was refused
	Before  Serial // for the next page: the last serial of this one
	Limit   int    // must be set
}

// List returns entries, the newest first.
func (l *Log) List(ctx context.Context, q Query) ([]Entry, error) {
	where, args := "1 = 1", []any{q.Limit}
	narrow := func(applies bool, condition string, value any) {
		if applies {
			args = append(args, value)
			where += fmt.Sprintf(" AND %s $%d", condition, len(args))
		}
	}
	narrow(q.Repo != "", "repo =", string(q.Repo))
	narrow(q.User != "", "user_name =", string(q.User))
	narrow(q.Refused, "verdict <>", string(Accepted))
	narrow(q.Before != 0, "serial <", int64(q.Before))
	return database.Collect(ctx, l.db, scanEntry,
		`SELECT serial, at, repo, user_name, verdict, details FROM push_log WHERE `+where+` ORDER BY serial DESC LIMIT $1`, args...)
}

func scanEntry(rows *sql.Rows, e *Entry) error {
	var at int64
	var details []byte
	if err := rows.Scan(&e.Serial, &at, &e.Repo, &e.User, &e.Verdict, &details); err != nil {
		return err
	}
	e.Time = time.UnixMilli(at).UTC()
	return json.Unmarshal(details, &e.Details)
}

// Count is the attempts of one period. A partial one counts as refused.
type Count struct {
	Start             time.Time
	Accepted, Refused int
}

// Counts returns a repository's attempts in each of so many periods from start on.
func (l *Log) Counts(ctx context.Context, path ident.Repo, start time.Time, period time.Duration, periods int) ([]Count, error) {
	counts := make([]Count, periods)
	for i := range counts {
		counts[i].Start = start.Add(time.Duration(i) * period)
	}
	_, err := database.Collect(ctx, l.db, func(rows *sql.Rows, _ *struct{}) error {
		var index, accepted, all int
		err := rows.Scan(&index, &accepted, &all)
		if err == nil && index < periods {
			counts[index].Accepted, counts[index].Refused = accepted, all-accepted
		}
		return err
	}, `SELECT (at - $1) / $2, count(CASE WHEN verdict = $3 THEN 1 END), count(*) FROM push_log
		WHERE repo = $4 AND at >= $1 GROUP BY 1`, start.UnixMilli(), period.Milliseconds(), string(Accepted), string(path))
	return counts, err
}

// Prune removes the entries from before a time, in small steps so that pushes are not held up.
func (l *Log) Prune(ctx context.Context, before time.Time) error {
	for ctx.Err() == nil {
		removed, err := l.db.ExecNoSync(ctx, `DELETE FROM push_log WHERE at < $1
			AND serial IN (SELECT serial FROM push_log ORDER BY serial LIMIT $2)`, before.UnixMilli(), pruneBatch)
		if removed == 0 || err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Follow moves a repository's entries to its new path, or removes them if that is empty: whoever
// makes another repository at the old path must not read them.
func (l *Log) Follow(ctx context.Context, from, to ident.Repo) error {
	return l.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		if to == "" {
			_, err = tx.ExecContext(ctx, `DELETE FROM push_log WHERE repo = $1`, string(from))
		} else {
			_, err = tx.ExecContext(ctx, `UPDATE push_log SET repo = $1 WHERE repo = $2`, string(to), string(from))
		}
		return err
	})
}
