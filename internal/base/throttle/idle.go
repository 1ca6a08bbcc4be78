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
	Job         *Job // may be nil

	waited   time.Duration
	received int
}

func (r *IdleReader) Read(p []byte) (n int, err error) {
	start := time.Now()
	_ = r.SetDeadline(start.Add(r.Limit - r.waited)) // without deadlines, reads simply wait
	var waited time.Duration
	jobErr := r.Job.Transfer(r.SetDeadline, func() {
		n, err = r.Source.Read(p)
		waited = time.Since(start)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			_ = r.SetDeadline(time.Time{})
		}
	})
	if takesPrecedence(jobErr, err) {
		return n, jobErr
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return n, idle(r.Limit, err)
	}
	r.waited += waited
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
	Job         *Job // may be nil
}

func (w IdleWriter) Write(p []byte) (written int, err error) {
	for first := true; err == nil && (first || written < len(p)); first = false {
		err = w.Do(func() error {
			n, err := w.Dest.Write(p[written:min(written+writeStep, len(p))])
			written += n
			return err
		})
	}
	return written, err
}

// Do runs one write to the client, such as a flush.
func (w IdleWriter) Do(write func() error) (err error) {
	_ = w.SetDeadline(time.Now().Add(w.Limit))
	jobErr := w.Job.Transfer(w.SetDeadline, func() {
		if err = write(); err == nil {
			_ = w.SetDeadline(time.Time{})
		}
	})
	if takesPrecedence(jobErr, err) {
		return jobErr
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return idle(w.Limit, err)
	}
	return err
}

// takesPrecedence is false for a job whose context ended because its transfer failed.
func takesPrecedence(jobErr, transferErr error) bool {
	return jobErr != nil && (transferErr == nil || limits.IsBusy(jobErr))
}

func idle(limit time.Duration, cause error) error {
	return fmt.Errorf("%w%.0w", limits.Exceeded("idle_time", "the time spent waiting for the client", limit), cause)
}
