// Package account keeps users, their tokens and keys, and who may do what in each repository.
// Every question goes to the database, so a change by any process or node holds at once.
// Users are found by their names in any case.
package account

import (
	"database/sql"
	"sync/atomic"
	"time"

	"packd/internal/base/perm"
	"packd/internal/records/database"
)

// Store is the accounts of one server.
type Store struct {
	db      *database.DB
	now     func() time.Time
	keyring atomic.Pointer[cachedKeyring]
	logins  database.Memo[login, User]
	grants  database.Memo[grantKey, perm.Role]
}

// New needs Schema.
func New(db *database.DB) *Store { return &Store{db: db, now: time.Now} }

// unixTime scans seconds into a time, with 0 for the zero time.
type unixTime struct{ target *time.Time }

func (u unixTime) Scan(value any) error {
	var seconds sql.NullInt64
	err := seconds.Scan(value)
	if seconds.Int64 != 0 {
		*u.target = time.Unix(seconds.Int64, 0).UTC()
	}
	return err
}
