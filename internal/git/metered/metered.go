// Package metered reads objects of any size for a request. It reserves memory before it takes any,
// and lets other requests have their turn.
package metered

import (
	"context"
	"fmt"
	"io"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/odb"
)

// readStep is the most that is inflated between two turns.
const readStep = 256 << 10

// Reader reads for one request. One goroutine at a time may use it.
type Reader struct {
	ctx     context.Context
	objects *odb.View
	limits  limits.Limits
	memory  *throttle.Reservation
	held    limits.Bytes
	work    limits.Bytes
}

// New returns a Reader.
func New(ctx context.Context, objects *odb.View, bounds limits.Limits) *Reader {
	return &Reader{ctx: ctx, objects: objects, limits: bounds, memory: throttle.NewReservation(ctx)}
}

// Work measures what has been read so far: the bytes expanded and copied, and 4 KiB for each object.
func (r *Reader) Work() limits.Bytes { return r.work }

// Stream is an open object.
type Stream struct {
	Type object.Type
	Size limits.Bytes

	reader  *Reader
	content io.ReadCloser
	memory  limits.Bytes
}

// Open starts to read an object. Close it.
func (r *Reader) Open(id object.ID) (*Stream, error) {
	const openWork = 4 * limits.KiB
	if err := throttle.Yield(r.ctx); err != nil {
		return nil, err
	}
	expanded := r.objects.StreamMemory(id)
	s := &Stream{reader: r, memory: throttle.Pageable(r.ctx, expanded)}
	if err := r.memory.Add(r.ctx, s.memory); err != nil {
		return nil, err
	}
	r.held += s.memory
	kind, size, content, err := r.objects.Stream(id)
	if err != nil {
		r.release(s.memory)
		return nil, err
	}
	s.Type, s.Size, s.content = kind, limits.Bytes(size), content
	r.work += openWork + min(expanded, s.Size)
	return s, nil
}

func (r *Reader) release(size limits.Bytes) {
	r.held -= size
	r.memory.Shrink(r.held)
}

func (r *Reader) openAs(id object.ID, want object.Type) (*Stream, error) {
	s, err := r.Open(id)
	if err == nil && s.Type != want {
		_ = s.Close() // it was only read
		return nil, object.TypeError{ID: id, Got: s.Type, Want: want}
	}
	return s, err
}

func (s *Stream) Read(buf []byte) (int, error) {
	if err := throttle.Yield(s.reader.ctx); err != nil {
		return 0, err
	}
	n, err := s.content.Read(buf[:min(len(buf), readStep)])
	s.reader.work += limits.Bytes(n)
	return n, err
}

// Close frees the stream and its memory.
func (s *Stream) Close() error {
	s.reader.release(s.memory)
	s.memory = 0
	return s.content.Close()
}

// CommitStart is how much of a commit Commit reads. It is small enough to need no reservation.
const CommitStart = 80 * limits.KiB

// Commit reads the start of a commit. Its message, and the parents of an absurd one, may be cut short.
func (r *Reader) Commit(id object.ID) (*object.Commit, error) {
	s, err := r.openAs(id, object.TypeCommit)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	data := make([]byte, min(s.Size, CommitStart))
	if _, err := io.ReadFull(s, data); err != nil {
		return nil, fmt.Errorf("read the commit %s: %w", id, err)
	}
	commit, err := object.ParseCommit(id.Format(), data)
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", id, err)
	}
	return commit, nil
}
