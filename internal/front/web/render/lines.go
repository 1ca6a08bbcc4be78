package render

import (
	"fmt"
	"html/template"
	"iter"
	"strings"
	"unicode/utf8"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

const (
	escapeStep = 4 << 10  // bytes of a long line that are escaped at once
	pieceSize  = 16 << 10 // of HTML that is handed to a template, which copies it
	lineMemory = 48       // beside its text
)

// Code is text as HTML.
type Code struct {
	Lines []template.HTML // without their endings
	Cut   bool            // the page had no room for the rest
}

// lineWriter escapes text and collects its lines, for as long as the page has room.
type lineWriter struct {
	page    *Page
	wanted  func(line int) bool // nil: all; the others are left out
	number  int                 // of lines that have ended
	current strings.Builder
	code    Code
	err     error
}

// escaper also makes visible the bidirectional controls, which can display code in another order than it runs.
var escaper = func() *strings.Replacer {
	pairs := []string{"&", "&amp;", "<", "&lt;", ">", "&gt;", `"`, "&#34;", "'", "&#39;", "\x00", "\uFFFD", "\r", `<span class="mark">CR</span>`}
	for _, mark := range "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069" {
		pairs = append(pairs, string(mark), fmt.Sprintf(`<span class="mark">%U</span>`, mark))
	}
	return strings.NewReplacer(pairs...)
}()

func (w *lineWriter) stopped() bool { return w.err != nil || w.code.Cut }

func (w *lineWriter) write(class, text string) {
	for line := range strings.Lines(text) {
		line, ended := strings.CutSuffix(line, "\n")
		wanted := w.wanted == nil || w.wanted(w.number+1)
		for wanted && line != "" && !w.stopped() {
			part := startOf(line, escapeStep)
			w.writePart(class, part)
			line = line[len(part):]
		}
		if w.stopped() {
			return
		}
		if ended && wanted {
			w.endLine()
		}
		if ended {
			w.number++
		}
	}
}

// startOf cuts valid UTF-8 between two characters.
func startOf(text string, size int) string {
	for size < len(text) && !utf8.RuneStart(text[size]) {
		size--
	}
	return text[:min(size, len(text))]
}

func (w *lineWriter) writePart(class, text string) {
	if w.page.html <= 0 {
		w.code.Cut = true
		return
	}
	before := w.current.Len()
	if class != "" {
		w.current.WriteString(`<span class="` + class + `">`)
	}
	_, _ = escaper.WriteString(&w.current, text) // a Builder never fails
	if class != "" {
		w.current.WriteString(`</span>`)
	}
	w.reserve(w.current.Len() - before)
}

// reserve counts what has been written, with the slack of a buffer. If a request cannot have so much, the page is full.
func (w *lineWriter) reserve(size int) {
	const yieldEvery = 256 // lines
	w.page.html -= limits.Bytes(size)
	if w.err == nil {
		w.err = w.page.memory.Add(w.page.ctx, limits.Bytes(size+size/4))
	}
	if IsTooLarge(w.err) {
		w.page.html, w.err = 0, nil
	}
	if w.err == nil && (size >= escapeStep || w.number%yieldEvery == 0) {
		w.err = throttle.Yield(w.page.ctx)
	}
}

func (w *lineWriter) endLine() {
	w.reserve(lineMemory)
	line := w.current.String()
	if len(line) < pieceSize { // a short buffer doubles
		line = strings.Clone(line)
	}
	w.code.Lines = append(w.code.Lines, template.HTML(line))
	w.current.Reset()
}

func (w *lineWriter) finish() (Code, error) {
	if w.current.Len() > 0 {
		w.endLine()
	}
	return w.code, w.err
}

// FirstLines returns the start of text, up to the end of its nth line.
func FirstLines(text string, n int) string {
	end := 0
	for line := range strings.Lines(text) {
		if n <= 0 {
			break
		}
		n--
		end += len(line)
	}
	return text[:end]
}

// Rows yields the rows of a table of the lines, in pieces.
func (c Code) Rows() iter.Seq[template.HTML] {
	return rows(len(c.Lines), func(out []byte, i int) ([]byte, template.HTML) {
		return fmt.Appendf(out, `<tr id="L%[1]d"><th><a href="#L%[1]d">%[1]d</a></th>`, i+1), c.Lines[i]
	})
}

// rows writes a table's rows many times faster than a template does. begin appends all but a row's last cell, and returns its content.
func rows(count int, begin func(out []byte, i int) ([]byte, template.HTML)) iter.Seq[template.HTML] {
	return func(yield func(template.HTML) bool) {
		var out []byte
		for i := range count {
			var code template.HTML
			out, code = begin(out, i)
			out = append(out, "<td>"...)
			for len(out)+len(code) > pieceSize {
				room := max(pieceSize-len(out), 0)
				if !yield(template.HTML(append(out, code[:room]...))) {
					return
				}
				out, code = out[:0], code[room:]
			}
			out = append(append(out, code...), "</td></tr>\n"...)
		}
		yield(template.HTML(out))
	}
}
