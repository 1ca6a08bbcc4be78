package throttle

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"packd/internal/base/limits"
)

const (
	// minProgress is how much a client must send to stop counting as idle, so that trickling
	// a byte at a time keeps nothing open.
	minProgress = 256
	// writeStep is how much a client must take within the idle time.
	writeStep = 256 << 10
)

// IdleReader fails with a *limits.Error once it has waited the idle time for too little input.
// Only time spent waiting counts, never the server's own work or the total.
type IdleReader struct {
	Source      io.Reader
	SetDeadline func(time.Time) error // of Source's reads
	Limit       time.Duration

	waited   time.Duration
	received int
}

func (r *IdleReader) Read(p []byte) (int, error) {
	start := time.Now()
	_ = r.SetDeadline(start.Add(r.Limit - r.waited)) // without deadlines, reads simply wait
	n, err := r.Source.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, idle(r.Limit, err)
	}
	_ = r.SetDeadline(time.Time{})
	r.waited += time.Since(start)
	r.received += n
	if r.received >= minProgress {
		r.waited, r.received = 0, 0
	}
	return n, err
}

// IdleWriter fails with a *limits.Error once the client has taken too little for the idle time.
type IdleWriter struct {
	Dest        io.Writer
	SetDeadline func(time.Time) error // of Dest's writes
	Limit       time.Duration
}

func (w IdleWriter) Write(p []byte) (written int, err error) {
	for first := true; first || written < len(p); first = false {
		_ = w.SetDeadline(time.Now().Add(w.Limit))
		n, err := w.Dest.Write(p[written:min(written+writeStep, len(p))])
		written += n
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return written, idle(w.Limit, err)
		}
		if err != nil {
			return written, err
		}
	}
	_ = w.SetDeadline(time.Time{})
	return written, nil
}

func idle(limit time.Duration, cause error) error {
	return fmt.Errorf("%w%.0w", limits.Exceeded("idle_time", "the time spent waiting for the client", limit), cause)
}
