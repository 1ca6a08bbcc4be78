package quota

import (
	"context"
	"sync"

	"packd/internal/base/limits"
)

// localList holds one process's claims.
type localList struct {
	mu   sync.Mutex
	sums map[Key]limits.Bytes
}

func (l *localList) add(_ context.Context, key Key, size limits.Bytes) (limits.Bytes, func(), error) {
	total := l.change(key, size)
	return total - size, sync.OnceFunc(func() { l.change(key, -size) }), nil
}

func (l *localList) change(key Key, by limits.Bytes) (total limits.Bytes) {
	l.mu.Lock()
	defer l.mu.Unlock()
	total = l.sums[key] + by
	l.sums[key] = total
	if total == 0 {
		delete(l.sums, key)
	}
	return total
}
