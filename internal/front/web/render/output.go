package render

import (
	"cmp"
	"context"
	"io"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

const maxRendered = 1 << 20

// output takes a document at one stage of its rendering, up to maxRendered. It keeps its first error.
type output struct {
	ctx    context.Context
	memory *throttle.Reservation
	text   strings.Builder
	err    error
}

func newOutput(ctx context.Context) *output {
	return &output{ctx: ctx, memory: throttle.NewReservation(ctx)}
}

func (o *output) Write(data []byte) (int, error) { return o.WriteString(string(data)) }

func (o *output) WriteString(text string) (int, error) {
	const copies, yieldEvery = 3, 4 << 10 // it grows, and the next stage holds a part
	size := o.text.Len() + len(text)
	switch {
	case o.err != nil:
	case size > maxRendered:
		o.err = ErrTooComplex
	case size/yieldEvery != o.text.Len()/yieldEvery:
		o.err = cmp.Or(o.memory.Grow(o.ctx, copies*limits.Bytes(size)), throttle.Yield(o.ctx))
	}
	if o.err != nil {
		return 0, o.err
	}
	return o.text.WriteString(text)
}

func (o *output) reader() io.Reader { return strings.NewReader(o.text.String()) }

func (o *output) release() {
	o.text.Reset()
	o.memory.Release()
}
