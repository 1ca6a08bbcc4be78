// Package secrets finds private keys and well-known tokens in text, and never repeats them.
package secrets

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"packd/internal/base/throttle"
)

// Kind says what a secret is, such as "a GitHub token".
type Kind string

// Finding is a secret's kind and place.
type Finding struct {
	Kind Kind
	Line int
}

const (
	maxFindings = 5 // in one text
	chunkSize   = 64 << 10
	// Chunks overlap, so that a secret is seen whole and with what precedes it.
	lookAhead  = maxLength + 32
	lookBehind = 3
)

type prefix struct {
	text   string
	format *format
}

// index finds the prefixes that could begin with four bytes. Most places in a text fail its first table.
type index struct {
	possible [1 << 16]bool
	prefixes map[[4]byte][]prefix
}

func hash(text []byte) uint16 {
	_ = text[3]
	return uint16((uint32(text[0]) | uint32(text[1])<<8 | uint32(text[2])<<16 | uint32(text[3])<<24) * 0x9e3779b1 >> 16)
}

var prefixIndex = sync.OnceValue(func() *index {
	x := &index{prefixes: map[[4]byte][]prefix{}}
	for i := range formats {
		for _, text := range formats[i].prefixes {
			head := [4]byte([]byte(text))
			x.possible[hash(head[:])] = true
			x.prefixes[head] = append(x.prefixes[head], prefix{text, &formats[i]})
		}
	}
	return x
})

// find returns the first secret that begins in text[from:to]. Its kind is empty if there is none.
func find(text []byte, from, to int) (kind Kind, start, end int) {
	x := prefixIndex()
	for at, last := from, min(to, len(text)-3); at < last; at++ {
		if !x.possible[hash(text[at:at+4])] || text[at] != '-' && !startsWord(text[:at]) {
			continue
		}
		for _, p := range x.prefixes[[4]byte(text[at:])] {
			if rest, ok := bytes.CutPrefix(text[at:], []byte(p.text)); ok {
				if n := p.format.length(rest); n > 0 {
					return p.format.kind, at, at + len(p.text) + n
				}
			}
		}
	}
	return "", 0, 0
}

// startsWord reports whether a token could follow: not in the middle of a word, unless that "word"
// is the end of an escape such as \n or %3D.
func startsWord(before []byte) bool {
	n := len(before)
	return n == 0 || !alphanumeric[before[n-1]] || n >= 2 && before[n-2] == '\\' || n >= 3 && before[n-3] == '%'
}

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// Scan reads content of any size in bounded memory, and returns the first secrets in it, one to a
// line. Text in UTF-16 is read too, if it has a byte-order mark.
func Scan(ctx context.Context, content io.Reader) ([]Finding, error) {
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	s := scan{text: chunk[:0], line: 1}
	for ended := false; !ended && len(s.found) < maxFindings; {
		if err := throttle.Yield(ctx); err != nil {
			return nil, err
		}
		var err error
		if ended, err = s.fill(content); err != nil {
			return nil, err
		}
		s.search(ended)
	}
	return s.found, nil
}

type scan struct {
	text    []byte
	done    int // how much of text has been searched
	line    int // at done
	started bool
	wide    bool
	found   []Finding
}

func (s *scan) fill(content io.Reader) (ended bool, err error) {
	kept := len(s.text)
	for len(s.text) < cap(s.text) && err == nil {
		var n int
		n, err = content.Read(s.text[len(s.text):cap(s.text)])
		s.text = s.text[:len(s.text)+n]
	}
	if !s.started {
		s.started = true
		s.wide = bytes.HasPrefix(s.text, []byte("\xff\xfe")) || bytes.HasPrefix(s.text, []byte("\xfe\xff"))
	}
	if s.wide {
		s.text = s.text[:kept+len(slices.DeleteFunc(s.text[kept:], func(c byte) bool { return c == 0 }))]
	}
	if errors.Is(err, io.EOF) {
		return true, nil
	}
	return false, err
}

func (s *scan) search(ended bool) {
	limit := len(s.text)
	if !ended {
		limit = max(limit-lookAhead, s.done)
	}
	for from := s.done; len(s.found) < maxFindings; {
		kind, start, _ := find(s.text, from, limit)
		if kind == "" {
			break
		}
		s.advance(start)
		from = start + 1
		if len(s.found) == 0 || s.found[len(s.found)-1].Line != s.line {
			s.found = append(s.found, Finding{kind, s.line})
		}
	}
	s.advance(limit)
	drop := max(limit-lookBehind, 0)
	s.text = s.text[:copy(s.text, s.text[drop:])]
	s.done = limit - drop
}

func (s *scan) advance(to int) {
	s.line += bytes.Count(s.text[s.done:to], []byte("\n"))
	s.done = to
}

// Redact returns text with "[secret]" in place of each one.
func Redact(text string) string {
	var clean []byte
	for rest := []byte(text); ; {
		kind, start, end := find(rest, 0, len(rest))
		if kind == "" {
			return string(append(clean, rest...))
		}
		clean = append(append(clean, rest[:start]...), "[secret]"...)
		rest = rest[end:]
	}
}
