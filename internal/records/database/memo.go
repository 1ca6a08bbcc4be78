package database

import (
	"os"
	"sync"
	"time"

	"packd/internal/base/filestamp"
)

const (
	// memoLifetime bounds how long a change can go unseen if its process died before calling invalidateMemos.
	memoLifetime = time.Second
	memoSize     = 4096
)

// Memo caches a lookup that one client's requests would repeat. Every Transact, in any process,
// empties it before it returns. On PostgreSQL it caches nothing. The zero value is ready.
type Memo[K comparable, V any] struct {
	mu      sync.Mutex
	stamp   filestamp.Stamp
	commits uint64
	since   time.Time
	values  map[K]V
}

// Get returns what lookup last gave for the key, or else calls it.
func (m *Memo[K, V]) Get(db *DB, key K, lookup func() (V, error)) (V, error) {
	if db.Dialect != SQLite {
		return lookup()
	}
	stamp, _ := filestamp.Take(db.path) // a stamp that failed matches nothing
	commits := db.commits.Load()
	m.mu.Lock()
	if !m.stamp.Matches(stamp) || m.commits != commits || time.Since(m.since) > memoLifetime || len(m.values) >= memoSize {
		m.stamp, m.commits = stamp, commits
		m.since = time.Now()
		m.values = map[K]V{}
	}
	values := m.values // an answer from before a change goes into the map that the change discards
	value, known := values[key]
	m.mu.Unlock()
	if known {
		return value, nil
	}
	value, err := lookup()
	if err == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		values[key] = value
	}
	return value, err
}

// invalidateMemos touches the file, whose own time would otherwise move only at a checkpoint.
func (db *DB) invalidateMemos() {
	if db.Dialect == SQLite {
		db.commits.Add(1)
		now := time.Now()
		_ = os.Chtimes(db.path, now, now) // in other processes, memoLifetime covers a failure
	}
}
