// Package heapfloor keeps Go's collector from running every few megabytes while the live heap is small.
// Each collection has a fixed cost, which is then more than that of the requests between two of them.
package heapfloor

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"packd/internal/base/limits"
)

// Go's default lets the heap grow by this percentage, and to at least smallestGoal.
const (
	defaultPercent = 100
	smallestGoal   = 4 * limits.MiB
)

// Keep lets the heap grow to about floor between collections, from now on. A larger heap is collected as usual.
func Keep(floor limits.Bytes) { adjust(floor, defaultPercent) }

func adjust(floor limits.Bytes, current int) {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	percent := percentFor(floor, limits.Bytes(sample[0].Value.Uint64()))
	if percent != current {
		debug.SetGCPercent(percent)
	}
	// The next collection finds this object unreachable.
	runtime.AddCleanup(new([32]byte), func(percent int) { adjust(floor, percent) }, percent)
}

// percentFor moves in whole steps, since each change stops the world.
func percentFor(floor, live limits.Bytes) int {
	return defaultPercent * int(max(floor/max(live, smallestGoal)-1, 1))
}
