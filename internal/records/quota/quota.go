// Package quota lets writers that run at once share the room that is left under a limit.
//
// A writer claims the bytes that it is about to store, and ends the claim once they can be measured.
// It measures only after it has made its claim, so every other writer's bytes are either claimed
// or measured, or else that writer sees this claim. No lock is held meanwhile.
package quota

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/records/database"
)

// Key names what a limit applies to, such as a repository.
type Key string

// ErrFull reports that the bytes do not fit.
var ErrFull = errors.New("the quota leaves no room")

// Request asks for room.
type Request struct {
	Key         Key
	Size, Limit limits.Bytes
	// Used measures what is stored now, with the bytes of every claim that has ended.
	Used func(context.Context) (limits.Bytes, error)
}

// Claims are the bytes that writers are about to store.
type Claims struct{ list claimList }

type claimList interface {
	// add records a claim, and returns the sum of the others for the key.
	add(ctx context.Context, key Key, size limits.Bytes) (others limits.Bytes, remove func(), err error)
}

// New needs Schema. In a cluster the claims are in the database. On one machine they are in memory,
// so all who use a key must use the same Claims.
func New(db *database.DB) *Claims {
	if db.Dialect == database.Postgres {
		return &Claims{&sharedList{db: db, lease: leaseTime}}
	}
	return &Claims{&localList{sums: map[Key]limits.Bytes{}}}
}

const (
	maxWait    = 30 * time.Second // longer than a lease
	firstPause = 4 * time.Millisecond
	maxPause   = 250 * time.Millisecond
)

// Take claims room, or fails with ErrFull. If only other claims are in the way it waits for them,
// since they may come to nothing, or have been measured already.
func (c *Claims) Take(ctx context.Context, r Request) (release func(), err error) {
	deadline := time.Now().Add(maxWait)
	for pause := firstPause; ; pause = min(2*pause, maxPause) {
		others, release, err := c.list.add(ctx, r.Key, r.Size)
		if err != nil {
			return nil, fmt.Errorf("claim %s of the quota of %s: %w", r.Size, r.Key, err)
		}
		used, err := r.Used(ctx)
		room := r.Limit - used - r.Size
		if err == nil && others <= room {
			return release, nil
		}
		release()
		if err != nil {
			return nil, fmt.Errorf("measure what %s stores: %w", r.Key, err)
		}
		if room < 0 || time.Now().After(deadline) {
			return nil, ErrFull
		}
		// Two writers may each have seen the other's claim, so they must not return together.
		jittered := rand.N(pause) //nolint:gosec // it need not be secret
		if err := throttle.Idle(ctx, func() { time.Sleep(jittered) }); err != nil {
			return nil, err
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}
