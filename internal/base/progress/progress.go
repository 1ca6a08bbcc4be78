// Package progress shows a command's user how far its work has come.
package progress

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"packd/internal/base/display"

	"golang.org/x/term"
)

const (
	barWidth = 24
	// A terminal is redrawn often. Anywhere else each drawing is a line of its own.
	redrawTime = 100 * time.Millisecond
	lineTime   = 5 * time.Second
)

// Bar is the progress of one step. It is safe for concurrent use.
type Bar struct {
	out      io.Writer
	terminal bool
	title    string

	mu          sync.Mutex
	drawn       time.Time
	done, total int
}

// New returns a bar that draws nothing until there is progress.
func New(out io.Writer, title string) *Bar {
	file, isFile := out.(*os.File)
	return &Bar{out: out, title: display.Safe(title), terminal: isFile && term.IsTerminal(int(file.Fd())), drawn: time.Now()}
}

// Update records that done of total steps are finished.
func (b *Bar) Update(done, total int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.done, b.total = max(b.done, done), total
	if since := time.Since(b.drawn); since >= lineTime || b.terminal && since >= redrawTime {
		b.draw(!b.terminal)
	}
}

// Close ends the bar's line with how far it came.
func (b *Bar) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.draw(true)
}

func (b *Bar) draw(endLine bool) {
	if b.total <= 0 {
		return
	}
	done := min(b.done, b.total)
	filled := barWidth * done / b.total
	line := fmt.Sprintf("%s [%s%s] %3d%% (%d/%d)", b.title,
		strings.Repeat("#", filled), strings.Repeat(".", barWidth-filled), 100*done/b.total, done, b.total)
	if b.terminal {
		line = "\r" + line
	}
	if endLine {
		line += "\n"
	}
	fmt.Fprint(b.out, line)
	b.drawn = time.Now()
}
