package nostr

import "time"

// Bucket is a token bucket: it allows a number of actions a minute, also in one burst. The zero value is full.
// It is not safe for concurrent use.
type Bucket struct {
	full time.Time // when the bucket will be full again
}

// Take reports whether one more action is allowed now.
func (b *Bucket) Take(now time.Time, perMinute int) bool {
	if b.Full(now) {
		b.full = now
	}
	next := b.full.Add(time.Minute / time.Duration(perMinute))
	if next.Sub(now) > time.Minute {
		return false
	}
	b.full = next
	return true
}

// Full reports whether the bucket has all its tokens.
func (b *Bucket) Full(now time.Time) bool { return !b.full.After(now) }
