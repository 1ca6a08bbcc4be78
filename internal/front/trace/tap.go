package trace

import (
	"errors"
	"io"
	"iter"
	"sync"
)

// tap passes a body through unchanged, and shows it to a decoder on the way.
//
// The decoder is a coroutine that runs until it needs more bytes. So what has passed has been printed,
// and a request's lines come before those of its answer.
type tap struct {
	body  io.ReadCloser
	flush func()

	mu      sync.Mutex
	resume  func() (struct{}, bool)
	pending []byte
	end     error
}

var errNotRead = errors.New("the transfer was given up")

func newTap(body io.ReadCloser, decode func(io.Reader), flush func()) *tap {
	t := &tap{body: body, flush: flush}
	// The coroutine needs no stop: Close gives it an end, and it runs to it.
	t.resume, _ = iter.Pull(func(pause func(struct{}) bool) {
		decode(readerFunc(func(buf []byte) (int, error) {
			for len(t.pending) == 0 {
				if t.end != nil {
					return 0, t.end
				}
				pause(struct{}{})
			}
			n := copy(buf, t.pending)
			t.pending = t.pending[n:]
			return n, nil
		}))
	})
	return t
}

func (t *tap) Read(buf []byte) (int, error) {
	n, err := t.body.Read(buf)
	t.feed(buf[:n], err)
	return n, err
}

func (t *tap) Close() error {
	t.feed(nil, errNotRead)
	return t.body.Close()
}

func (t *tap) feed(data []byte, end error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.end == nil {
		t.pending = data
		t.end = end
		t.resume()
		t.flush()
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(buf []byte) (int, error) { return f(buf) }
