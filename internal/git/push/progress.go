package push

import (
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	progressDelay    = time.Second // quick pushes show none
	progressInterval = 200 * time.Millisecond
)

// meter shows how far a pack has been resolved. It is safe for concurrent use.
type meter struct {
	out io.Writer

	mu           sync.Mutex
	due          time.Time
	shown, ended bool
}

func (m *meter) update(done, total int, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.ended:
	case m.due.IsZero():
		m.due = now.Add(progressDelay)
	case done >= total:
		m.ended = true
		if m.shown {
			fmt.Fprintf(m.out, "Resolving deltas: 100%% (%d/%d), done.\n", total, total)
		}
	case !now.Before(m.due):
		m.due = now.Add(progressInterval)
		m.shown = true
		fmt.Fprintf(m.out, "Resolving deltas: %3d%% (%d/%d)\r", int64(done)*100/int64(total), done, total)
	}
}
