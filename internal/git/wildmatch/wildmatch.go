// Package wildmatch matches Git's glob patterns, as in gitignore(5), in time that is at worst the
// product of the pattern's and the text's length.
package wildmatch

import (
	"strings"

	"packd/internal/base/limits"
)

// Flags change how a pattern is read.
type Flags uint8

// The flags.
const (
	// Pathname stops "*", "?" and classes at a slash, and lets "**" between slashes cross them.
	Pathname Flags = 1 << iota
	// FoldCase ignores the case of ASCII letters.
	FoldCase
)

type stepKind uint8

const (
	oneByte     stepKind = iota // one member of the set
	anyBytes                    // any run of members of the set
	directories                 // nothing, or anything that ends in a slash
)

type step struct {
	kind stepKind
	set  byteSet
}

// Pattern is a compiled glob. It is safe for concurrent use.
type Pattern struct {
	prefix, suffix string // plain text around the steps
	steps          []step
	inner          string // plain text that the steps match somewhere
	malformed      bool
}

const (
	trySteps     = 4  // what a Budget is charged for any try of a pattern
	bytesPerStep = 16 // of plain text, which is compared many bytes at a time
)

// Memory is the most that Compile takes.
func Memory(pattern string, flags Flags) limits.Bytes {
	const patternSize, stepSize = 96, 48
	start, end := wildPart(pattern, flags)
	return limits.Bytes(patternSize + len(pattern) + stepSize*(end-start))
}

// wildPart returns the bounds of what is left of a pattern without the plain text at its ends.
func wildPart(pattern string, flags Flags) (start, end int) {
	if flags&FoldCase != 0 {
		return 0, len(pattern)
	}
	start = len(LiteralPrefix(pattern))
	if start == len(pattern) {
		return start, start
	}
	end = strings.LastIndexAny(pattern, `*?[]\`) + 1
	if pattern[end-1] == '\\' || strings.HasPrefix(pattern[end:], "/") { // the next byte may be part of "\x" or "**/"
		end = min(end+1, len(pattern))
	}
	return start, end
}

// Match reports whether pattern matches the whole of text.
func Match(pattern, text string, flags Flags) bool { return Compile(pattern, flags).Match(text) }

// LiteralPrefix is the part of a pattern before its first special character.
func LiteralPrefix(pattern string) string {
	if at := strings.IndexAny(pattern, `*?[\`); at >= 0 {
		return pattern[:at]
	}
	return pattern
}

// Compile reads a pattern. A malformed one matches nothing.
func Compile(pattern string, flags Flags) *Pattern {
	wild := everyByte
	if flags&Pathname != 0 {
		wild.remove('/')
	}
	start, end := wildPart(pattern, flags)
	p := &Pattern{prefix: pattern[:start], suffix: pattern[end:], steps: make([]step, 0, end-start)}
	plainFrom := start
	for at := start; at < end && !p.malformed; {
		var next step
		isPlain := flags&FoldCase == 0 && strings.IndexByte(`*?[\`, pattern[at]) < 0
		switch pattern[at] {
		case '*':
			next, at = compileStars(pattern, at, wild)
		case '?':
			next.set = wild
			at++
		case '[':
			var length int
			next.set, length = compileClass(pattern[at:], flags)
			next.set.intersect(wild)
			at += length
			p.malformed = length == 0
		case '\\':
			at++
			if at == len(pattern) {
				return &Pattern{malformed: true}
			}
			fallthrough
		default:
			next.set.add(pattern[at], flags)
			at++
		}
		p.steps = append(p.steps, next)
		if !isPlain {
			plainFrom = at
		} else if at-plainFrom > len(p.inner) {
			p.inner = pattern[plainFrom:at]
		}
	}
	return p
}

func compileStars(pattern string, start int, wild byteSet) (next step, end int) {
	rest := strings.TrimLeft(pattern[start:], "*")
	end = len(pattern) - len(rest)
	crosses := !wild.has('/') && end-start > 1 && (start == 0 || pattern[start-1] == '/')
	switch {
	case crosses && strings.HasPrefix(rest, "/"):
		return step{kind: directories}, end + 1
	case crosses && (rest == "" || strings.HasPrefix(rest, `\/`)):
		return step{kind: anyBytes, set: everyByte}, end
	}
	return step{kind: anyBytes, set: wild}, end
}

// Match reports whether the pattern matches the whole of text.
func (p *Pattern) Match(text string) bool { return p.MatchWithin(nil, text) }

// MatchWithin is Match, for as long as the budget lasts.
func (p *Pattern) MatchWithin(budget *Budget, text string) bool {
	plain := len(p.prefix) + len(p.suffix)
	if !budget.Spend(trySteps+min(plain, len(text))/bytesPerStep) || p.malformed || len(text) < plain ||
		!strings.HasSuffix(text, p.suffix) || !strings.HasPrefix(text, p.prefix) {
		return false
	}
	text = text[len(p.prefix) : len(text)-len(p.suffix)]
	// Most texts fail at their end.
	steps := p.steps
	for ; len(steps) > 0 && steps[len(steps)-1].kind == oneByte; steps = steps[:len(steps)-1] {
		if text == "" || !steps[len(steps)-1].set.has(text[len(text)-1]) || !budget.Spend(1) {
			return false
		}
		text = text[:len(text)-1]
	}
	if len(steps) == 0 {
		return text == ""
	}
	if len(steps) == len(p.steps) && (!budget.Spend(trySteps+len(text)/4) || !strings.Contains(text, p.inner)) {
		return false
	}
	return matchSteps(budget, steps, text)
}

func matchSteps(budget *Budget, steps []step, text string) bool {
	// matched[i] says whether the steps so far can match text[:i].
	matched := append(make([]bool, 0, 256), make([]bool, len(text)+1)...)
	matched[0] = true
	for i := range steps {
		if !budget.Spend(trySteps+len(text)) || !steps[i].advance(matched, text) {
			return false
		}
	}
	return matched[len(text)]
}

// advance applies one step to matched, and reports whether any prefix of text still matches.
func (s *step) advance(matched []bool, text string) (alive bool) {
	switch s.kind {
	case anyBytes:
		for i := range len(text) {
			matched[i+1] = matched[i+1] || matched[i] && s.set.has(text[i])
		}
		return true
	case directories:
		for i := range len(text) {
			alive = alive || matched[i]
			matched[i+1] = matched[i+1] || alive && text[i] == '/'
		}
		return true
	}
	for i := len(text) - 1; i >= 0; i-- {
		matched[i+1] = matched[i] && s.set.has(text[i])
		alive = alive || matched[i+1]
	}
	matched[0] = false
	return alive
}
