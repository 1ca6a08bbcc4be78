package maintain

import (
	"fmt"
	"io"
	"sync"

	"packd/internal/base/progress"
)

// meter shows the progress of one step at a time.
type meter struct {
	dest  io.Writer // may be nil
	mu    sync.Mutex
	title string
	bar   *progress.Bar
}

func (m *meter) show(title string, done, total int) {
	if m.dest == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.title != title {
		m.endStep()
		m.title, m.bar = title, progress.New(m.dest, title)
	}
	m.bar.Update(done, total)
}

func (m *meter) endStep() {
	if m.bar != nil {
		m.bar.Close()
	}
	m.title, m.bar = "", nil
}

func (m *meter) println(line string) {
	m.endStep()
	if m.dest != nil {
		fmt.Fprintln(m.dest, line)
	}
}
