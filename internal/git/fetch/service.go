// Package fetch is the upload-pack service: it lists refs, negotiates with the client and sends a pack.
package fetch

import (
	"context"
	"errors"
	"io"

	"packd/internal/base/limits"
	"packd/internal/git/protocol"
	"packd/internal/git/repo"
)

// Options describe one connection or request.
type Options struct {
	Version protocol.Version
	// Stateless serves one request, without an advertisement, and reads it whole before answering.
	Stateless bool
	// Namespace is a value as in GIT_NAMESPACE.
	Namespace string
	// GitDefaults follows Git in what is offered and in what may be asked for by id.
	// Without it, only what visible refs reach can be fetched or queried.
	GitDefaults bool
	// Agent replaces the server's name in the advertisement.
	Agent string
	// RequestID is quoted to the client when the fault is the server's.
	RequestID string
	// Stderr, if set, gets the progress of a client that has no side-band.
	Stderr io.Writer
	// Cache, if set, shares packs between identical requests.
	Cache *Cache
}

// session is one client's conversation.
type session struct {
	Options
	repo *repo.Repo
	in   *input
	out  *reply
}

// Advertise writes what a stateless client reads first: the refs, or under v2 the capabilities.
func Advertise(ctx context.Context, r *repo.Repo, out io.Writer, options Options) error {
	s := &session{Options: options, repo: r, out: newReply(out)}
	defer s.out.release()
	if s.Version == protocol.V2 {
		return s.report(s.wrap("advertise the capabilities", s.advertiseCapabilities()))
	}
	return s.report(s.withView(func(v *view) error {
		return s.wrap("advertise the refs", s.advertiseRefs(ctx, v, true))
	}))
}

// Serve answers a client until its requests are done. The client has been told of an error that it returns,
// except that a stateless request is left unanswered if the server is busy.
func Serve(ctx context.Context, r *repo.Repo, in io.Reader, out io.Writer, options Options) error {
	s := &session{Options: options, repo: r, in: newInput(in, r.Format(), r.Limits()), out: newReply(out)}
	defer s.out.release()
	if s.Version == protocol.V2 {
		return s.report(s.serveV2(ctx))
	}
	return s.report(s.withView(func(v *view) error { return s.serveV0(ctx, v) }))
}

// report tells the client of an error, if there is one and a way to tell it.
func (s *session) report(err error) error {
	if err == nil {
		return nil
	}
	var refused *refusal
	switch {
	case limits.IsBusy(err) && s.Stateless && !s.out.started:
		return err
	case s.GitDefaults && errors.As(err, &refused) && refused.malformed:
		return err // as in Git, a protocol error goes only to standard error
	case s.Stateless && !s.GitDefaults && s.in != nil:
		s.in.drain()
	}
	s.out.fail(s.clientMessage(err))
	return err
}
