package nostr

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"slices"

	"packd/internal/records/database"
)

const (
	pageSize      = 64 // events read at once
	shortPageSize = 4
	// maxProbes is the most values of a secondary field that are looked up for each candidate event.
	// For a field with more, one subquery lists all its matches.
	maxProbes = 16
)

// Match is what the index knows of an event.
type Match struct {
	Rank
	Kind   Kind
	Status Status
}

// Search lists the events with one of the statuses that match, in order, without reading them.
func (s *Store) Search(ctx context.Context, f Filter, statuses ...Status) ([]Match, error) {
	limit := math.MaxInt32
	if f.Limit != nil {
		limit = *f.Limit
	}
	return s.search(ctx, f.plan(), limit, statuses)
}

// Find reads the events with one of the statuses that match, in order.
func (s *Store) Find(ctx context.Context, f Filter, statuses ...Status) ([]Entry, error) {
	matches, err := s.Search(ctx, f, statuses...)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, 0, len(matches))
	for _, match := range matches {
		entry, err := s.Get(ctx, match.ID)
		if err != nil {
			return nil, err
		}
		if entry.Event != nil && slices.Contains(statuses, entry.Status) {
			entries = append(entries, entry)
		}
	}
	return entries, nil
}

// Any reports whether an event with one of the statuses matches.
func (s *Store) Any(ctx context.Context, f Filter, statuses ...Status) (bool, error) {
	matches, err := s.search(ctx, f.plan(), 1, statuses)
	return len(matches) > 0, err
}

func (s *Store) search(ctx context.Context, p plan, limit int, statuses []Status) ([]Match, error) {
	if limit == 0 || len(p.primary) == 0 || slices.ContainsFunc(p.others, func(f termSet) bool { return len(f) == 0 }) {
		return nil, nil
	}
	q := s.newQuery("SELECT ")
	if p.repeats {
		q.add("DISTINCT ")
	}
	q.add("t.age, t.event, t.kind, t.shelf FROM nostr_terms t WHERE t.term IN (", q.terms(p.primary), ")",
		" AND t.shelf IN (", numbers(statuses), ")",
		" AND t.age BETWEEN ", q.int(-int64(max(p.until, -1))), " AND ", q.int(-int64(max(p.since, 0))))
	if p.kinds != nil {
		q.add(" AND t.kind IN (", numbers(p.kinds), ")")
	}
	for _, field := range p.others {
		if len(field) <= maxProbes {
			q.add(" AND EXISTS (SELECT 1 FROM nostr_terms o WHERE o.term IN (", q.terms(field), ")",
				" AND o.shelf = t.shelf AND o.age = t.age AND o.event = t.event)")
		} else {
			q.add(" AND t.event IN (SELECT o.event FROM nostr_terms o WHERE o.term IN (", q.terms(field), "))")
		}
	}
	q.add(" ORDER BY t.age, t.event LIMIT ", q.int(int64(limit)))
	statement := q.String()
	if len(p.others) > 0 { // the next match may be far off, and SQLite's driver can be interrupted only before the first row
		statement = "WITH found AS MATERIALIZED (" + statement + ") SELECT * FROM found ORDER BY age, event"
	}
	matches, err := database.Collect(ctx, s.db, func(rows *sql.Rows, m *Match) error {
		var age, kind, status int64
		err := rows.Scan(&age, &m.ID, &kind, &status)
		m.CreatedAt = Time(-age)
		m.Kind = Kind(kind)
		m.Status = Status(status)
		return err
	}, statement, q.args...)
	if err != nil {
		return nil, fmt.Errorf("search the index of Nostr events: %w", err)
	}
	return matches, nil
}

// servedJSON reads those of the events that are still served.
func (s *Store) servedJSON(ctx context.Context, ids []ID) (map[ID][]byte, error) {
	q := s.newQuery("SELECT id, json FROM nostr_events WHERE ")
	q.add("id IN (", q.ids(ids), ") AND shelf = ", numbers([]Status{Served}))
	if s.db.Dialect == database.SQLite {
		ctx = context.WithoutCancel(ctx) // watching for cancellation costs more than reading a page
	}
	rows, err := s.db.QueryContext(ctx, q.String(), q.args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	events := make(map[ID][]byte, len(ids))
	for rows.Next() {
		var id ID
		var data []byte
		if err := rows.Scan(&id, &data); err != nil {
			return nil, err
		}
		events[id] = data
	}
	return events, rows.Err()
}
