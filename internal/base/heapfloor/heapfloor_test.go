package heapfloor

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"packd/internal/base/limits"
)

func TestOnlyASmallHeapGetsMoreRoom(t *testing.T) {
	await := func(want uint64) {
		t.Helper()
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for range 1000 {
			runtime.GC()
			metrics.Read(sample)
			if sample[0].Value.Uint64() == want {
				return
			}
			time.Sleep(10 * time.Millisecond)
		}
		t.Fatalf("the heap may grow by %d%%, want %d%%", sample[0].Value.Uint64(), want)
	}
	Keep(32 * limits.MiB)
	await(700)
	large := make([]byte, 20*limits.MiB)
	await(100)
	runtime.KeepAlive(large)
	await(700)
}
