package render

import (
	"bytes"
	"errors"
	"regexp"

	"github.com/yuin/goldmark/ast"
)

// ErrTooComplex reports Markdown that would take far more time or memory than its size suggests.
var ErrTooComplex = errors.New("the document is too intricate to render")

// The parser cannot be interrupted, and is quadratic in a few things, so its work is estimated first.
// The unit is one byte scanned.
const (
	maxParseCost = 1 << 30
	cellCost     = 4000 // of a table, whose short rows are filled up
	levelCost    = 500  // for each byte of nesting, on each line
	maxRendered  = 8 << 20
)

var listItem = regexp.MustCompile(`^ {0,3}[-*+] \S`)

func tooComplex(source []byte) bool {
	var cost, nesting int64
	var block struct{ size, lines, marks, columns int64 }
	endBlock := func() {
		cost += block.marks*block.size + block.lines*block.columns*cellCost
		block.size = 0
		block.lines = 0
		block.marks = 0
		block.columns = 0
	}
	for line := range bytes.Lines(source) {
		blank := len(bytes.Trim(line, " \t\r\n")) == 0
		if blank || listItem.Match(line) {
			endBlock()
		}
		if !blank {
			nesting = int64(len(line) - len(bytes.TrimLeft(line, " \t>-+*.)0123456789")))
		}
		cost += nesting * (levelCost + 2*nesting)
		block.size += int64(len(line))
		block.lines++
		block.columns = max(block.columns, int64(bytes.Count(line, []byte("|"))))
		for _, mark := range []byte("[]*_~`<") {
			block.marks += int64(bytes.Count(line, []byte{mark}))
		}
	}
	endBlock()
	return cost > maxParseCost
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
