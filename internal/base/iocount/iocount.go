// Package iocount counts the bytes that pass through a reader or a writer.
// The total is atomic, so another goroutine may read it meanwhile.
package iocount

import (
	"io"
	"sync/atomic"
)

// NewReader returns a reader that adds to total the bytes that it reads from source.
func NewReader(source io.Reader, total *atomic.Int64) io.Reader { return reader{source, total} }

type reader struct {
	source io.Reader
	total  *atomic.Int64
}

func (r reader) Read(buf []byte) (int, error) {
	n, err := r.source.Read(buf)
	r.total.Add(int64(n))
	return n, err
}

// NewWriter returns a writer that adds to total the bytes that it writes to dest.
func NewWriter(dest io.Writer, total *atomic.Int64) io.Writer { return writer{dest, total} }

type writer struct {
	dest  io.Writer
	total *atomic.Int64
}

func (w writer) Write(data []byte) (int, error) {
	n, err := w.dest.Write(data)
	w.total.Add(int64(n))
	return n, err
}
