package trace

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"

	"packd/internal/base/display"
)

// Style is how records are written.
type Style uint8

// The styles.
const (
	Plain   Style = iota
	Colored       // Plain, with a terminal's colours
	JSON          // one object on each line
)

// Printer writes records. It is safe for concurrent use.
type Printer struct {
	style Style
	mu    sync.Mutex
	out   *bufio.Writer
	json  *json.Encoder
}

// NewPrinter returns a Printer on out.
func NewPrinter(out io.Writer, style Style) *Printer {
	buffered := bufio.NewWriter(out)
	encoder := json.NewEncoder(buffered)
	encoder.SetEscapeHTML(false)
	return &Printer{style: style, out: buffered, json: encoder}
}

// print leaves a failed write for flush to report.
func (p *Printer) print(record Record) {
	record.Text, record.Meaning = hideLogins(record.Text), hideLogins(record.Meaning)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.style == JSON {
		_ = p.json.Encode(record)
	} else {
		_, _ = p.out.WriteString(p.line(&record))
	}
}

func (p *Printer) flush() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.out.Flush()
}

// color is an ANSI SGR code.
type color string

const (
	bold  color = "1"
	faint color = "2"
	red   color = "31"
	green color = "32"
	cyan  color = "36"
)

func (p *Printer) paint(c color, text string) string {
	if p.style != Colored || text == "" {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + "\x1b[0m"
}

func (p *Printer) line(r *Record) string {
	const meaningColumn = 56
	margin, textColor := "  ", bold
	switch r.From {
	case Client:
		margin, textColor = "> ", cyan
	case Server:
		margin, textColor = "< ", green
	}
	if r.Exchange > 0 {
		margin = fmt.Sprintf("#%d %s", r.Exchange, margin)
	} else if r.Offset != nil && !r.Nested {
		margin = fmt.Sprintf("%8d %s", *r.Offset, margin)
	} else {
		margin = strings.Repeat(" ", 9) + margin
	}
	text := content(r)
	meaning := display.Safe(r.Meaning)
	meaningColor := faint
	switch r.Kind {
	case KindRequest, KindResponse:
		textColor = bold
	case KindError:
		meaning = "error: " + meaning
		meaningColor = red
	}
	gap := ""
	if text != "" && meaning != "" {
		gap = strings.Repeat(" ", max(meaningColumn-len(text), 0)) + "  # "
	}
	return p.paint(faint, margin) + p.paint(textColor, text) + p.paint(meaningColor, gap+meaning) + "\n"
}

var visibleEnds = strings.NewReplacer("\x00", `\0`, "\n", `\n`, "\r", `\r`)

// content is the part of a line that shows what was sent.
func content(r *Record) string {
	text := display.Safe(visibleEnds.Replace(r.Text))
	switch r.Kind {
	case KindPacket:
		if r.Band > 0 {
			text = fmt.Sprintf("[band %d] %s", r.Band, text)
		}
		text = strings.TrimRight(fmt.Sprintf("%04x %s", r.Length, text), " ")
	case KindHeader:
		text = "  " + text
	case KindCapability:
		text = "       " + text
	}
	if r.Nested {
		text = "   | " + text
	}
	return text
}
