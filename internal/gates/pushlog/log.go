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
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

// Schema is the log's table. An entry has the path and the user's name as they were, for when repo_id
// or account is null: the push made no repository, or its sender is not a user here.
var Schema = database.Schema{Component: "pushlog", Steps: []database.Step{
	database.SQL(`
		CREATE TABLE push_log (
			serial SERIAL_KEY, at BIGINT NOT NULL, repo TEXT NOT NULL, user_name TEXT NOT NULL,
			verdict TEXT NOT NULL, details TEXT NOT NULL);
		CREATE INDEX push_log_by_repo ON push_log (repo, serial)`),
	database.Rebuild("push_log", "serial", `
		CREATE TABLE push_log (
			serial SERIAL_KEY, at BIGINT NOT NULL,
			repo_id TEXT REFERENCES repos (id) ON DELETE CASCADE, repo_path TEXT NOT NULL,
			account TEXT REFERENCES users (name) ON DELETE SET NULL ON UPDATE CASCADE, user_name TEXT NOT NULL,
			verdict TEXT NOT NULL, details TEXT NOT NULL);
		INSERT INTO push_log SELECT o.serial, o.at, r.id, o.repo, u.name, o.user_name, o.verdict, o.details
			FROM "old" o LEFT JOIN repos r ON r.path = o.repo LEFT JOIN users u ON u.name = o.user_name;
		CREATE INDEX push_log_by_repo_id ON push_log (repo_id, serial)`),
}}

// Table is the log's table.
var Table = catalog.Table{Name: "push_log", Noun: "push log entries"}

const (
	writeTime  = 5 * time.Second // the pusher waits no longer for a database that is down
	pruneBatch = 1000
)

// Log is the push log. As a gate it passes every push, and records how it ended.
type Log struct {
	gate.AllowAll
	db     *database.DB
	errors *slog.Logger
}

// New needs Schema. A push that cannot be recorded is reported to errors.
func New(db *database.DB, errors *slog.Logger) *Log { return &Log{db: db, errors: errors} }

// Finished writes the entry before the push returns, but does not wait for the disk.
func (l *Log) Finished(ctx context.Context, p *gate.Push) {
	ctx, cancel := context.WithTimeout(ctx, writeTime)
	defer cancel()
	verdict, details := describe(p)
	text, err := json.Marshal(details)
	if err == nil {
		_, err = l.db.ExecNoSync(ctx, `INSERT INTO push_log (at, repo_id, repo_path, account, user_name, verdict, details)
			VALUES ($1, (SELECT id FROM repos WHERE id = $2), $3, (SELECT name FROM users WHERE name = $4), $4, $5, $6)`,
			time.Now().UnixMilli(), string(repoIDToRecord(p)), string(p.Repo), string(p.User), string(verdict), string(text))
	}
	if err != nil {
		l.errors.Error("a push is missing from the push log", "push", p.ID, "repo", p.Repo, "user", p.User, "verdict", verdict, "error", err)
	}
}

// repoIDToRecord is empty for a first push that leaves no repository, since its entry would be deleted with that.
func repoIDToRecord(p *gate.Push) ident.RepoID {
	if !p.FirstPush {
		return p.RepoID
	}
	for range p.View.Refs.All("refs/") {
		return p.RepoID
	}
	return ""
}

// Query chooses entries. Empty fields choose all.
type Query struct {
	Repo    ident.RepoID
	Path    ident.Repo // of whatever repositories had it last, and of first pushes to it that were refused
	User    ident.User
	Refused bool   // only attempts of which some ref was refused
	Before  Serial // for the next page: the last serial of this one
	Limit   int    // must be set
}

// List returns entries, the newest first. Those of a removed repository come back only with it.
func (l *Log) List(ctx context.Context, q Query) ([]Entry, error) {
	where, args := `coalesce(state, '') <> 'removed'`, []any{q.Limit}
	narrow := func(applies bool, condition string, value any) {
		if applies {
			args = append(args, value)
			where += fmt.Sprintf(" AND "+condition, len(args))
		}
	}
	narrow(q.Repo != "", "repo_id = $%d", string(q.Repo))
	narrow(q.Path != "", "lower(coalesce(path, repo_path)) = lower($%d)", string(q.Path))
	narrow(q.User != "", "lower(coalesce(account, user_name)) = lower($%d)", string(q.User))
	narrow(q.Refused, "verdict <> $%d", string(Accepted))
	narrow(q.Before != 0, "serial < $%d", int64(q.Before))
	entries, err := database.Collect(ctx, l.db, scanEntry,
		`SELECT serial, at, coalesce(path, repo_path), coalesce(account, user_name), verdict, details
		FROM push_log LEFT JOIN repos ON id = repo_id WHERE `+where+` ORDER BY serial DESC LIMIT $1`, args...)
	if err != nil {
		return nil, fmt.Errorf("read the push log: %w", err)
	}
	return entries, nil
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
func (l *Log) Counts(ctx context.Context, repo ident.RepoID, start time.Time, period time.Duration, periods int) ([]Count, error) {
	counts := make([]Count, periods)
	for i := range counts {
		counts[i].Start = start.Add(time.Duration(i) * period)
	}
	_, err := database.Collect(ctx, l.db, func(rows *sql.Rows, _ *struct{}) error {
		var index, accepted, all int
		err := rows.Scan(&index, &accepted, &all)
		if err == nil && index < periods {
			counts[index].Accepted = accepted
			counts[index].Refused = all - accepted
		}
		return err
	}, `SELECT (at - $1) / $2, count(CASE WHEN verdict = $3 THEN 1 END), count(*) FROM push_log
		WHERE repo_id = $4 AND at >= $1 GROUP BY 1`, start.UnixMilli(), period.Milliseconds(), string(Accepted), string(repo))
	if err != nil {
		return nil, fmt.Errorf("count the entries of the push log: %w", err)
	}
	return counts, nil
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
