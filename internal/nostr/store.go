package nostr

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"

	"packd/internal/records/database"
)

// Status says whether a stored event is served, or why not. Clients see only Served; the store's owner defines the rest.
type Status int

// Served is the status of the events that queries return.
const Served Status = 0

// Never is the expiry of an event that is kept for good.
const Never Time = 0

// Placement is an event's status and when that expires. The store only records the time: see [Store.Expired].
type Placement struct {
	Status  Status
	Expires Time
}

// Entry is a stored event.
type Entry struct {
	*Event
	Placement
}

// Store keeps events in SQL. Its writes take a transaction, so that its owner can add to them.
type Store struct{ db *database.DB }

// Schema is the store's tables. nostr_terms is the one index behind every filter field. Its age is
// created_at negated, which makes the key's order the order of results. The shelf columns hold a Status.
var Schema = database.Schema{Component: "nostr", Steps: []database.Step{database.SQL(`
		CREATE TABLE nostr_events (
			id BYTEA PRIMARY KEY, shelf BIGINT NOT NULL, expires BIGINT NOT NULL, json BYTEA NOT NULL);
		CREATE INDEX nostr_events_expires ON nostr_events (expires) WHERE expires > 0;
		CREATE TABLE nostr_terms (
			term BYTEA NOT NULL, shelf BIGINT NOT NULL, age BIGINT NOT NULL, event BYTEA NOT NULL, kind BIGINT NOT NULL,
			PRIMARY KEY (term, shelf, age, event)) KEY_ONLY`),
}}

// NewStore needs Schema.
func NewStore(db *database.DB) *Store { return &Store{db} }

// termsPerStatement keeps statements short: binding parameters takes SQLite's driver quadratic time.
const termsPerStatement = 64

// Add stores an event, unless it is stored already.
func (s *Store) Add(ctx context.Context, tx *sql.Tx, e *Event, at Placement) error {
	added, err := affected(tx.ExecContext(ctx,
		`INSERT INTO nostr_events (id, shelf, expires, json) VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO NOTHING`,
		e.ID[:], int64(at.Status), int64(at.Expires), e.json()))
	if !added {
		return err
	}
	return s.index(ctx, tx, e, at.Status)
}

// Move gives an event another placement. It reports false if the event no longer has entry's status.
func (s *Store) Move(ctx context.Context, tx *sql.Tx, entry Entry, to Placement) (bool, error) {
	moved, err := affected(tx.ExecContext(ctx, `UPDATE nostr_events SET shelf = $1, expires = $2 WHERE id = $3 AND shelf = $4`,
		int64(to.Status), int64(to.Expires), entry.ID[:], int64(entry.Status)))
	if !moved || to.Status == entry.Status {
		return moved, err
	}
	if err := s.unindex(ctx, tx, entry.Event, entry.Status); err != nil {
		return false, err
	}
	return true, s.index(ctx, tx, entry.Event, to.Status)
}

// Remove deletes an event of any status.
func (s *Store) Remove(ctx context.Context, tx *sql.Tx, e *Event) error {
	var status Status
	err := tx.QueryRowContext(ctx, `DELETE FROM nostr_events WHERE id = $1 RETURNING shelf`, e.ID[:]).Scan(&status)
	if errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	if err != nil {
		return err
	}
	return s.unindex(ctx, tx, e, status)
}

func (s *Store) index(ctx context.Context, tx *sql.Tx, e *Event, status Status) error {
	for terms := range slices.Chunk(e.terms(), termsPerStatement) {
		q := s.newQuery("INSERT INTO nostr_terms (term, shelf, age, event, kind) VALUES ")
		rest := fmt.Sprintf("%s, %s, %s, %s", q.int(int64(status)), q.int(-int64(e.CreatedAt)), q.bytes(e.ID[:]), q.int(int64(e.Kind)))
		q.add(list(terms, func(t term) string { return "(" + q.bytes(t[:]) + ", " + rest + ")" }))
		if _, err := tx.ExecContext(ctx, q.String(), q.args...); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) unindex(ctx context.Context, tx *sql.Tx, e *Event, status Status) error {
	for terms := range slices.Chunk(e.terms(), termsPerStatement) {
		q := s.newQuery("DELETE FROM nostr_terms WHERE ")
		q.add("shelf = ", q.int(int64(status)), " AND age = ", q.int(-int64(e.CreatedAt)), " AND event = ", q.bytes(e.ID[:]),
			" AND term IN (", q.terms(terms), ")")
		if _, err := tx.ExecContext(ctx, q.String(), q.args...); err != nil {
			return err
		}
	}
	return nil
}

func affected(result sql.Result, err error) (bool, error) {
	if err != nil {
		return false, err
	}
	n, err := result.RowsAffected()
	return n > 0, err
}

// Get reads an event of any status. The entry's Event is nil if there is none.
func (s *Store) Get(ctx context.Context, id ID) (entry Entry, err error) {
	var data []byte
	found, err := s.db.Lookup(ctx, `SELECT shelf, expires, json FROM nostr_events WHERE id = $1`,
		[]any{id[:]}, &entry.Status, &entry.Expires, &data)
	if found {
		entry.Event, err = ParseEvent(data)
	}
	if err != nil {
		return entry, fmt.Errorf("read the Nostr event %s: %w", id, err)
	}
	return entry, nil
}

// Expired lists the events that have expired, the earliest first.
func (s *Store) Expired(ctx context.Context, now Time, limit int) ([]ID, error) {
	ids, err := database.Collect(ctx, s.db, func(rows *sql.Rows, id *ID) error { return rows.Scan(id) },
		`SELECT id FROM nostr_events WHERE expires > 0 AND expires <= $1 ORDER BY expires LIMIT $2`, int64(now), limit)
	if err != nil {
		return nil, fmt.Errorf("list the expired Nostr events: %w", err)
	}
	return ids, nil
}

// Scan reads an id from a database column.
func (id *ID) Scan(column any) error { return scan32((*[32]byte)(id), column) }

// Scan reads a key from a database column.
func (k *PubKey) Scan(column any) error { return scan32((*[32]byte)(k), column) }

func scan32(dst *[32]byte, column any) error {
	raw, _ := column.([]byte)
	if len(raw) != len(dst) {
		return fmt.Errorf("a stored id or key has %d bytes, not %d", len(raw), len(dst))
	}
	*dst = [32]byte(raw)
	return nil
}
