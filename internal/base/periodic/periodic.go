// Package periodic runs background jobs.
package periodic

import (
	"context"
	"time"
)

// Run calls job at once, and again after each interval, until ctx ends.
func Run(ctx context.Context, interval time.Duration, job func()) {
	for ticks := time.Tick(interval); ctx.Err() == nil; {
		job()
		select {
		case <-ctx.Done():
		case <-ticks:
		}
	}
}
