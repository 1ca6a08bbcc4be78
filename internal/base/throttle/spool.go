package throttle

import (
	"context"
	"fmt"
	"io"
	"os"

	"packd/internal/base/limits"
)

const (
	// spoolBuffer is the most that a Spool keeps in memory.
	spoolBuffer = 64 * limits.KiB
	// shortAnswer needs no reservation, so that a refusal for memory can be spooled.
	shortAnswer = 16 * limits.KiB
)

// Spool takes a whole answer, so that what was needed to make it can be freed before the client
// is waited for. A long one goes to a nameless file. Close it.
type Spool struct {
	ctx          context.Context
	buffer       []byte
	file         *os.File
	size         limits.Bytes
	memory, disk Reservation
}

// NewSpool returns an empty spool for the job of ctx.
func NewSpool(ctx context.Context) *Spool {
	j := From(ctx)
	return &Spool{ctx: ctx, memory: Reservation{job: j, resource: memory}, disk: Reservation{job: j, resource: disk}}
}

// Size is how much has been written.
func (s *Spool) Size() limits.Bytes { return s.size }

func (s *Spool) Write(data []byte) (int, error) {
	if s.memory.used == 0 && s.size+limits.Bytes(len(data)) > shortAnswer {
		if err := s.memory.Add(s.ctx, spoolBuffer); err != nil {
			return 0, err
		}
	}
	for rest := data; len(rest) > 0; {
		if len(s.buffer) == int(spoolBuffer) {
			if err := s.flush(); err != nil {
				return 0, err
			}
		}
		n := min(len(rest), int(spoolBuffer)-len(s.buffer))
		s.buffer = append(s.buffer, rest[:n]...)
		rest = rest[n:]
	}
	s.size += limits.Bytes(len(data))
	return len(data), nil
}

func (s *Spool) flush() (err error) {
	if err := s.disk.Add(s.ctx, limits.Bytes(len(s.buffer))); err != nil {
		return err
	}
	if s.file == nil {
		var dir string
		if s.disk.job != nil {
			dir = s.disk.job.s.spoolDir
		}
		if s.file, err = os.CreateTemp(dir, "answer-"); err != nil {
			return fmt.Errorf("spool an answer: %w", err)
		}
		_ = os.Remove(s.file.Name()) // at worst it is left in a directory of temporary files
	}
	if _, err := s.file.Write(s.buffer); err != nil {
		return fmt.Errorf("spool an answer: %w", err)
	}
	s.buffer = s.buffer[:0]
	return Yield(s.ctx)
}

// WriteTo sends all that has been written. It may be called once.
func (s *Spool) WriteTo(dest io.Writer) (int64, error) {
	if s.file == nil {
		n, err := dest.Write(s.buffer)
		return int64(n), err
	}
	if err := s.flush(); err != nil {
		return 0, err
	}
	return io.CopyBuffer(struct{ io.Writer }{dest}, io.NewSectionReader(s.file, 0, int64(s.size)), s.buffer[:cap(s.buffer)])
}

// Close frees the spool.
func (s *Spool) Close() {
	if s.file != nil {
		_ = s.file.Close() // it has no name, so nothing can be lost
	}
	s.memory.Release()
	s.disk.Release()
}
