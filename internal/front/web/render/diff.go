package render

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"html/template"
	"iter"
	"strconv"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// LineKind is the part that a line plays in a diff. It is also its class in the style sheet.
type LineKind string

// The kinds of line.
const (
	Context LineKind = "same"
	Added   LineKind = "add"
	Removed LineKind = "del"
	Note    LineKind = "note" // the head of a hunk, or a remark on the line before
)

// DiffLine is one row of a diff. A line number is 0 on the side that lacks the line.
type DiffLine struct {
	Kind     LineKind
	Old, New int
	Code     template.HTML
}

// Diff is the difference between two versions of a text file.
type Diff struct {
	Lines          []DiffLine
	Added, Removed int  // in the whole diff
	Cut            bool // Lines stops early
}

// MaxDiffLines is the most lines that the two versions of a file may have together.
const MaxDiffLines = 32_000

// ErrTooManyLines reports a file over MaxDiffLines.
var ErrTooManyLines = errors.New("the file has too many lines to compare")

// Diff compares two versions of a file and keeps at most maxLines rows. It takes O(n log n) time.
func (p *Page) Diff(name string, before, after []byte, maxLines int) (Diff, error) {
	const rowMemory = 128
	result, err := p.compare(before, after, maxLines)
	if err != nil {
		return result, err
	}
	if err := p.memory.Add(p.ctx, rowMemory*limits.Bytes(len(result.Lines))); err != nil {
		return result, err
	}
	return result, p.fill(&result, name, string(before), string(after))
}

func (p *Page) compare(before, after []byte, maxLines int) (Diff, error) {
	const byteMemory, comparedLineMemory = 4, 160
	lines := bytes.Count(before, []byte("\n")) + bytes.Count(after, []byte("\n"))
	if lines > MaxDiffLines {
		return Diff{}, ErrTooManyLines
	}
	p.comparedLines -= lines
	memory, err := throttle.Reserve(p.ctx, limits.Bytes(byteMemory*(len(before)+len(after))+comparedLineMemory*lines))
	if err != nil {
		return Diff{}, err
	}
	defer memory.Release()
	unified := diff.Diff("old", before, "new", after)
	return parseUnified(string(unified), maxLines), throttle.Yield(p.ctx)
}

// parseUnified leaves out the code of the files' own lines.
func parseUnified(unified string, maxLines int) Diff {
	var result Diff
	var oldAt, newAt int
	if unified == "" {
		return result
	}
	for text := range strings.Lines(unified[strings.Index(unified, "\n@@")+1:]) {
		line := DiffLine{Kind: Note}
		switch text[0] {
		case ' ':
			line = DiffLine{Kind: Context, Old: oldAt, New: newAt}
			oldAt++
			newAt++
		case '-':
			line = DiffLine{Kind: Removed, Old: oldAt}
			oldAt++
			result.Removed++
		case '+':
			line = DiffLine{Kind: Added, New: newAt}
			newAt++
			result.Added++
		case '@':
			_, _ = fmt.Sscanf(text, "@@ -%d,%d +%d", &oldAt, new(int), &newAt) // the library's own format
			fallthrough
		default:
			line.Code = template.HTML(template.HTMLEscapeString(strings.Clone(strings.Trim(text, "\\ \n"))))
		}
		if result.Cut = len(result.Lines) >= maxLines; !result.Cut {
			result.Lines = append(result.Lines, line)
		}
	}
	return result
}

// fill highlights each version from its start, since a hunk may begin inside a comment or a string.
func (p *Page) fill(d *Diff, name, before, after string) error {
	var oldRows, newRows []int
	for i, line := range d.Lines {
		if line.New > 0 {
			newRows = append(newRows, i)
		} else if line.Old > 0 {
			oldRows = append(oldRows, i)
		}
	}
	newEnd, err := p.fillSide(d.Lines, newRows, name, after)
	if err != nil {
		return err
	}
	oldEnd, err := p.fillSide(d.Lines, oldRows, name, before)
	if end := min(oldEnd, newEnd); end < len(d.Lines) {
		d.Lines, d.Cut = d.Lines[:end], true
	}
	return err
}

// fillSide gives some rows their code from one version, and returns the first for which the page has no room.
func (p *Page) fillSide(lines []DiffLine, rows []int, name, text string) (end int, err error) {
	wanted, last := map[int]bool{}, 0
	for _, row := range rows {
		last = cmp.Or(lines[row].New, lines[row].Old)
		wanted[last] = true
	}
	text = FirstLines(text, last)
	code, err := p.lines(findLexer(name, text), text, func(line int) bool { return wanted[line] })
	whole := len(code.Lines)
	if code.Cut {
		whole-- // the last may be a part
	}
	for i, row := range rows {
		if i >= whole {
			return row, err
		}
		lines[row].Code = code.Lines[i]
	}
	return len(lines), err
}

// Rows yields the rows of a table of the lines, in pieces.
func (d Diff) Rows() iter.Seq[template.HTML] {
	number := func(line int) string {
		if line == 0 {
			return ""
		}
		return strconv.Itoa(line)
	}
	return rows(len(d.Lines), func(out []byte, i int) ([]byte, template.HTML) {
		line := d.Lines[i]
		return fmt.Appendf(out, `<tr class="%s"><th>%s</th><th>%s</th>`, line.Kind, number(line.Old), number(line.New)), line.Code
	})
}
