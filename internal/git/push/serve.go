// Package push is receive-pack: it takes ref commands and a pack, and lands what the gate passes.
package push

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// RequestError reports a request that breaks the protocol. No answer has been written.
type RequestError struct{ Err error }

func (e *RequestError) Error() string { return e.Err.Error() }
func (e *RequestError) Unwrap() error { return e.Err }

// UnreportedError carries the refusals of a client that did not ask for report-status.
// If the request was stateless, no answer has been written.
type UnreportedError struct{ Message string }

func (e *UnreportedError) Error() string { return e.Message }

var inputBuffers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 64<<10) }}

// Serve answers one push, after the advertisement unless it is stateless.
// A refusal goes to the client, and is not an error.
func Serve(ctx context.Context, r *repo.Repo, in io.Reader, out io.Writer, opts Options) error {
	issued := time.Now()
	if !opts.Stateless && !opts.Advertised {
		if err := advertise(ctx, r, out, &opts, issued); err != nil {
			return err
		}
	}
	body := inputBuffers.Get().(*bufio.Reader)
	body.Reset(in)
	c := &client{in: body, out: out, opts: &opts}
	defer c.recycle()

	// The client may think for minutes after the advertisement: hold no snapshot meanwhile.
	if _, err := body.Peek(1); err != nil {
		if errors.Is(err, io.EOF) && !opts.Stateless && !opts.GitDefaults {
			return nil // some clients leave without a flush when they have nothing to push
		}
		return &RequestError{hungUp(err)}
	}
	s, err := openService(r, &opts)
	if err != nil {
		return err
	}
	defer s.view.Close()
	return s.serve(ctx, c, issued)
}

func (s *service) serve(ctx context.Context, c *client, issued time.Time) error {
	request, err := readRequest(c.in, s.view.Format(), s.terms())
	var excess *limits.Error
	switch {
	case err != nil && (!errors.As(err, &excess) || len(request.commands) == 0):
		return &RequestError{err}
	case len(request.commands) == 0:
		return nil // nothing to do, or the probe that precedes a large body
	}
	c.begin(request, &s.settings, excess == nil)

	a := s.newAttempt(request.commands, c)
	defer a.close()
	a.Atomic = s.atomic && request.capabilities.Has("atomic")
	a.Options, a.shallow = request.options, request.shallow
	if agent, _ := request.capabilities.Value("agent"); a.UserAgent == "" {
		a.UserAgent = agent
	}
	if excess != nil {
		a.refusePending(gate.Refusal{Reason: excess.Error(), Advice: "Split the push into smaller ones."})
	} else if request.certificate != nil {
		a.certify(ctx, request.certificate, issued)
	}

	a.run(ctx)
	a.report(c)
	a.finished(ctx)
	return c.end(a.Push)
}

// service is a repository as one request finds it.
type service struct {
	settings
	opts  *Options
	repo  *repo.Repo
	view  *repo.Snapshot
	scope refs.Scope
}

// openService takes a snapshot, which the caller closes.
func openService(r *repo.Repo, opts *Options) (*service, error) {
	return newService(r, r.Snapshot, opts)
}

func newService(r *repo.Repo, look func() (*repo.Snapshot, error), opts *Options) (*service, error) {
	view, err := look()
	if err != nil {
		return nil, err
	}
	s := &service{opts: opts, repo: r, view: view, scope: scopeOf(view, opts)}
	if s.settings, err = readSettings(view.Config, opts); err != nil {
		view.Close()
		return nil, err
	}
	return s, nil
}

func scopeOf(view *repo.Snapshot, opts *Options) refs.Scope {
	if !opts.ReadOnlyCaller {
		return refs.NewScope(view.Config, "receive", opts.Namespace)
	}
	scope := refs.NewScope(view.Config, "uploadpack", opts.Namespace)
	for _, value := range view.Config.All("receive.hiderefs") {
		if !strings.HasPrefix(value, "!") {
			scope = scope.Hide(value)
		}
	}
	return scope
}

func (s *service) terms() terms {
	return terms{Limits: s.repo.Limits(), pushOptions: s.pushOptions}
}

func (s *service) committer() string {
	user := cmp.Or(string(s.opts.Caller.User), "anonymous")
	return cmp.Or(s.opts.Committer, user+" <"+user+"@packd>")
}
