package ssh

import (
	"cmp"
	"io"
	"os"
	"sync/atomic"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// streams are a command's standard input, output and error, each bounded by the idle time.
type streams struct {
	in          io.Reader
	out, stderr io.Writer
}

func (s *session) streams(job *throttle.Job) streams {
	idle := s.host.Limits.IdleTime
	in, out, stderr := s.timed(job, s.channel), s.timed(job, s.channel), s.timed(job, s.channel.Stderr())
	return streams{
		in:     &throttle.IdleReader{Source: in, SetDeadline: in.setDeadline, Limit: idle, Job: job},
		out:    throttle.IdleWriter{Dest: out, SetDeadline: out.setDeadline, Limit: idle, Job: job},
		stderr: lockedWriter{s, throttle.IdleWriter{Dest: stderr, SetDeadline: stderr.setDeadline, Limit: idle, Job: job}},
	}
}

// timedStream gives one direction of a channel the deadlines that it lacks.
type timedStream struct {
	stream  io.ReadWriter
	timer   *time.Timer
	expired atomic.Bool
}

func (s *session) timed(job *throttle.Job, stream io.ReadWriter) *timedStream {
	t := &timedStream{stream: stream}
	t.timer = time.AfterFunc(time.Hour, func() {
		t.expired.Store(true)
		s.stalled.Do(func() { s.closeStalled(job) })
	})
	t.timer.Stop()
	return t
}

// closeStalled tells a stalled client why, if it still listens, and ends its connection.
func (s *session) closeStalled(job *throttle.Job) {
	s.closeSoon()
	reason := cmp.Or(job.CutOff(), limits.Exceeded("idle_time", "the time spent waiting for the client", s.host.Limits.IdleTime))
	s.print(lockedWriter{s, s.channel.Stderr()}, "error: %v\n", reason)
	_ = s.channel.Close()
}

func (t *timedStream) setDeadline(when time.Time) error {
	if when.IsZero() {
		t.timer.Stop()
	} else {
		t.timer.Reset(time.Until(when))
	}
	return nil
}

func (t *timedStream) Read(p []byte) (int, error)  { return t.result(t.stream.Read(p)) }
func (t *timedStream) Write(p []byte) (int, error) { return t.result(t.write(p)) }

// write replaces the io.EOF of a closed channel, which would be taken for the end of the client's input.
func (t *timedStream) write(p []byte) (int, error) {
	n, err := t.stream.Write(p)
	if err != nil {
		t.timer.Stop()
		err = io.ErrClosedPipe
	}
	return n, err
}

func (t *timedStream) result(n int, err error) (int, error) {
	if t.expired.Load() {
		return n, os.ErrDeadlineExceeded
	}
	return n, err
}

type lockedWriter struct {
	session *session
	out     io.Writer
}

func (w lockedWriter) Write(p []byte) (int, error) {
	w.session.stderrMu.Lock()
	defer w.session.stderrMu.Unlock()
	return w.out.Write(p)
}
