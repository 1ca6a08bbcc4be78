package render

import (
	"fmt"
	"html/template"
	"strings"

	"github.com/rogpeppe/go-internal/diff"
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

// Diff compares two versions of a file and keeps at most maxLines rows. It takes O(n log n) time.
func (h *Highlighter) Diff(name string, before, after []byte, maxLines int) Diff {
	var result Diff
	var oldAt, newAt int
	unified := string(diff.Diff("old", before, "new", after))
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
			line.Code = template.HTML(template.HTMLEscapeString(strings.Trim(text, "\\ \n")))
		}
		if result.Cut = len(result.Lines) >= maxLines; !result.Cut {
			result.Lines = append(result.Lines, line)
		}
	}
	h.fill(result.Lines, name, string(before), string(after))
	return result
}

// fill highlights each version from its start, since a hunk may begin inside a comment or a string.
func (h *Highlighter) fill(lines []DiffLine, name, before, after string) {
	var lastOld, lastNew int
	for _, line := range lines {
		lastNew = max(lastNew, line.New)
		if line.Kind == Removed {
			lastOld = line.Old
		}
	}
	oldCode, newCode := h.File(name, FirstLines(before, lastOld)), h.File(name, FirstLines(after, lastNew))
	for i, line := range lines {
		if line.New > 0 {
			lines[i].Code = newCode[line.New-1]
		} else if line.Old > 0 {
			lines[i].Code = oldCode[line.Old-1]
		}
	}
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
