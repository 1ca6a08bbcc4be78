// Package render turns a repository's files, which are untrusted, into HTML that is safe to show.
package render

import (
	"bytes"
	"context"
	"time"

	"github.com/alecthomas/chroma/v2"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// The budget of one page.
const (
	maxCodeHTML      = 4 * limits.MiB
	maxLexedBytes    = 256 << 10
	maxTokens        = 60_000
	maxLanguages     = 12 // the first use of one compiles it
	maxComparedLines = 150_000
	// maxLexingTime is needed beside the counts, because some input makes a lexer very slow.
	maxLexingTime = 120 * time.Millisecond
)

const sniffSize = 8000 // as far as Git looks for a NUL

// IsBinary reports whether content is anything but text, by Git's rule.
func IsBinary(content []byte) bool {
	return bytes.IndexByte(content[:min(len(content), sniffSize)], 0) >= 0
}

// IsTooLarge reports whether a page needs more than it can ever have, and so should show less.
func IsTooLarge(err error) bool {
	_, limited := limits.KeyOf(err)
	return limited && !limits.IsBusy(err)
}

// Page renders the files of one page, under one budget of work. As that runs out, code stays plain, and then is cut.
// What it returns stays reserved for as long as the scope of its context lasts.
type Page struct {
	ctx    context.Context
	memory *throttle.Reservation // for results

	// What is left.
	html                              limits.Bytes
	lexedBytes, tokens, comparedLines int
	lexingTime                        time.Duration

	languages map[chroma.Lexer]bool
}

// NewPage starts a page's budget.
func NewPage(ctx context.Context) *Page {
	return &Page{
		ctx: ctx, memory: throttle.NewReservation(ctx), languages: map[chroma.Lexer]bool{},
		html: maxCodeHTML, lexedBytes: maxLexedBytes, tokens: maxTokens, comparedLines: maxComparedLines, lexingTime: maxLexingTime,
	}
}

// Full reports whether the page has no room for more code.
func (p *Page) Full() bool { return p.html <= 0 || p.comparedLines <= 0 }

// Discard ends the reservation for all results, which must not be used afterwards.
func (p *Page) Discard() { p.memory.Release() }
