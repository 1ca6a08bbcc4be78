package render

import (
	"context"
	"fmt"

	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/parser"
	"github.com/yuin/goldmark/text"

	"packd/internal/base/throttle"
)

// parse lets other requests have their turn at each line and each mark.
func parse(ctx context.Context, source []byte) ast.Node {
	state := parser.NewContext(parser.WithIDs(headingIDs{}))
	state.Set(requestKey, ctx)
	return markdown().Parser().Parse(yieldingSource{text.NewReader(source), ctx}, parser.WithContext(state))
}

type yieldingSource struct {
	text.Reader
	ctx context.Context
}

func (s yieldingSource) AdvanceLine() {
	_ = throttle.Yield(s.ctx) // the parser cannot be stopped
	s.Reader.AdvanceLine()
}

var requestKey = parser.NewContextKey()

// yielder is an inline parser that parses nothing.
type yielder struct{}

func (yielder) Trigger() []byte { return []byte("[]*_~`<") }

func (yielder) Parse(_ ast.Node, _ text.Reader, state parser.Context) ast.Node {
	if ctx, ok := state.Get(requestKey).(context.Context); ok {
		_ = throttle.Yield(ctx) // the parser cannot be stopped
	}
	return nil
}

// headingIDs has the ids in use, each with the last number that was added to it.
// Goldmark's own counts from 1 for every repeated heading.
type headingIDs map[string]int

func (ids headingIDs) Put(id []byte) { ids[string(id)] += 0 }

func (ids headingIDs) Generate(heading []byte, kind ast.NodeKind) []byte {
	plain := string(parser.NewContext().IDs().Generate(heading, kind))
	id := plain
	for _, used := ids[id]; used; _, used = ids[id] {
		ids[plain]++
		id = fmt.Sprintf("%s-%d", plain, ids[plain])
	}
	ids[id] = 0
	return []byte(id)
}
