package render

import (
	"bytes"
	"errors"
	"regexp"
	"strings"

	"github.com/yuin/goldmark/ast"

	"packd/internal/base/limits"
)

// ErrTooComplex reports Markdown that would take far more time or memory than its size suggests.
var ErrTooComplex = errors.New("the document is too intricate to render")

// The parser cannot be stopped, and is quadratic in a few things, so its work is estimated first.
// The unit is one byte scanned.
const (
	maxParseWork = 1 << 30
	levelWork    = 500 // for each byte of nesting, on each line
	linkWork     = 16  // for each link, on each byte of its line
	footnoteWork = 16  // for each pair of them

	maxParseMemory = 12 * limits.MiB
	// What the parser was measured to keep for each of these in the source.
	anyLineMemory, textLineMemory, levelMemory, cellMemory = 40, 400, 300, 400
	delimiterMemory, linkMemory                            = 240, 520
)

type parseCost struct {
	work   int64
	memory limits.Bytes
}

func (c parseCost) tooHigh() bool { return c.work > maxParseWork || c.memory > maxParseMemory }

// block is the lines that may be parsed as one paragraph or table.
type block struct{ size, lines, marks, columns int64 }

func (c *parseCost) addBlock(b block) {
	c.work += b.marks * b.size
	c.memory += limits.Bytes(b.lines * b.columns * cellMemory) // a table's short rows are filled up
}

var (
	listItem     = regexp.MustCompile(`^ {0,3}[-*+] \S`)
	tableDivider = regexp.MustCompile(`^[-|:> \t\r\n]*$`)
)

func estimate(source []byte) (cost parseCost) {
	var nesting int64
	var current block
	for line := range bytes.Lines(source) {
		blank := len(bytes.Trim(line, " \t\r\n")) == 0
		if blank || listItem.Match(line) {
			cost.addBlock(current)
			current = block{}
		}
		if !blank {
			opening := line[:len(line)-len(bytes.TrimLeft(line, " \t>-+*.)0123456789"))]
			nesting = int64(len(opening))
			cost.memory += textLineMemory + levelMemory*limits.Bytes(countAny(opening, ">-+*.)")) + inlineMemory(line)
		}
		cost.work += (nesting + 1) * (levelWork + 2*nesting)
		cost.work += linkWork * int64(bytes.Count(line, []byte("]("))) * int64(len(line))
		cost.memory += anyLineMemory
		current.size += int64(len(line))
		current.lines++
		current.marks += countAny(line, "[]*_~`<")
		if !blank && tableDivider.Match(line) {
			current.columns = max(current.columns, countAny(line, "|")+1)
		}
	}
	cost.addBlock(current)
	footnotes := int64(bytes.Count(source, []byte("[^")))
	cost.work += footnotes * footnotes * footnoteWork
	return cost
}

// inlineMemory is for the emphasis, code, links and tags that a line may have, or for being a heading.
func inlineMemory(line []byte) (size limits.Bytes) {
	var previous byte
	for _, c := range line {
		if c != previous && strings.IndexByte("*_~`#", c) >= 0 {
			size += delimiterMemory
		}
		previous = c
	}
	links := countAny(line, "[<@") + int64(bytes.Count(line, []byte("www."))+bytes.Count(line, []byte("://")))
	links -= min(links/2, int64(bytes.Count(line, []byte("](https://")))) // one link, counted twice
	return size + linkMemory*limits.Bytes(links)
}

func countAny(text []byte, set string) (count int64) {
	for _, c := range []byte(set) {
		count += int64(bytes.Count(text, []byte{c}))
	}
	return count
}

// linkBytes is the size of all links once written out: a long reference may be used many times.
func linkBytes(document ast.Node) (total int) {
	_ = ast.Walk(document, func(node ast.Node, entering bool) (ast.WalkStatus, error) { // it never fails
		if link, ok := node.(*ast.Link); ok && entering {
			total += len(link.Destination) + len(link.Title)
		} else if image, ok := node.(*ast.Image); ok && entering {
			total += len(image.Destination) + len(image.Title)
		}
		return ast.WalkContinue, nil
	})
	return total
}
