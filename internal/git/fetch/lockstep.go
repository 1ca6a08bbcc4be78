package fetch

import (
	"bytes"
	"context"
	"errors"
	"time"

	"packd/internal/base/limits"
)

// A follower may take lagAllowed longer over a segment than the quickest. What it takes beyond that may add up to maxLag.
const (
	lagAllowed = 250 * time.Millisecond
	maxLag     = 10 * time.Second
)

var errLagging = limits.Busy("idle_time", "the time that other clients of the same pack have waited for this one", maxLag)

// writeInLockstep is for when memory and disk are full: it waits until all followers have taken a
// piece, and drops it. A follower that keeps the others waiting is dropped too.
func (p *producer) writeInLockstep(ctx context.Context, piece []byte) error {
	s := p.spool
	copied := segment{data: bytes.Clone(piece), size: len(piece)}
	p.release()
	s.locked(func() {
		s.evict()
		s.segments = append(s.segments, copied)
	})
	err := s.await(ctx, true, func() bool { return len(s.followers) == 0 || len(s.laggards()) < len(s.followers) })
	for lag := time.Duration(0); err == nil; lag = lagAllowed {
		if err = s.awaitAll(ctx); !errors.Is(err, context.DeadlineExceeded) {
			break
		}
		s.locked(func() { s.chargeLaggards(lag) })
		err = ctx.Err()
	}
	return err
}

// awaitAll waits up to lagAllowed for every follower to take the last segment, and then drops that.
func (s *spool) awaitAll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, lagAllowed)
	defer cancel()
	return s.await(ctx, true, func() bool {
		taken := len(s.laggards()) == 0
		if taken {
			s.segments[len(s.segments)-1].data = nil
		}
		return taken
	})
}

// laggards lists the followers that have not taken the last segment.
func (s *spool) laggards() (behind []*follower) {
	for f := range s.followers {
		if f.segments < len(s.segments) {
			behind = append(behind, f)
		}
	}
	return behind
}

func (s *spool) chargeLaggards(lag time.Duration) {
	behind := s.laggards()
	if len(behind) == len(s.followers) {
		return // the quickest has left
	}
	for _, f := range behind {
		f.lag += lag
		if f.lag >= maxLag {
			delete(s.followers, f)
		}
	}
}
