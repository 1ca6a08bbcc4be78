// Package push is receive-pack: it takes ref commands and a pack, and applies what the gate passes.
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
	defer c.release()

	// The client may take minutes after the advertisement: hold no snapshot meanwhile.
	if _, err := body.Peek(1); err != nil {
		if errors.Is(err, io.EOF) && !opts.Stateless && !opts.GitDefaults {
			return nil // some clients leave without a flush when they have nothing to push
		}
		return &RequestError{unexpectedEOF(err)}
	}
	s, err := openService(r, &opts)
	if err != nil {
		return err
	}
	defer s.view.Close()
	return s.serve(ctx, c, issued)
}

func (s *service) serve(ctx context.Context, c *client, issued time.Time) error {
	request, err := readRequest(ctx, c.in, s.view.Format(), s.requestLimits())
	excess := s.refusalOfExcess(err)
	switch {
	case err != nil && (excess == nil || len(request.commands) == 0):
		return &RequestError{err}
	case len(request.commands) == 0:
		return nil // nothing to do, or the probe that precedes a large body
	}
	c.begin(request, &s.settings, excess == nil)

	a := s.newAttempt(request, c, attemptOptions{atomic: s.atomic && request.capabilities.Has("atomic"), trusted: s.opts.GitDefaults})
	defer a.close()
	if excess != nil {
		a.refusePending(*excess)
	} else if request.certificate != nil {
		a.checkCertificate(ctx, request.certificate, issued)
	}

	a.run(ctx)
	a.report(c)
	a.finished(ctx)
	return c.end(a.Push)
}

// refusalOfExcess returns nil unless err says that the request is too large.
func (s *service) refusalOfExcess(err error) *gate.Refusal {
	excess, ok := errors.AsType[*limits.Error](err)
	switch {
	case errors.Is(err, errNotWorthKeeping):
		return &gate.Refusal{Reason: "too many refs for this pusher", Advice: "Check that you may push here, or push fewer refs at a time."}
	case !ok:
		return nil
	}
	return new(s.opts.overLimit(excess, "Split the push into smaller ones."))
}

// service is one request's snapshot of a repository, with its settings.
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

func newService(r *repo.Repo, snapshot func() (*repo.Snapshot, error), opts *Options) (*service, error) {
	view, err := snapshot()
	if err != nil {
		return nil, opts.forLog("read the repository for a push", err)
	}
	settings, err := readSettings(view.Config, opts)
	if err != nil {
		view.Close()
		return nil, opts.forLog("read the repository's push settings", err)
	}
	return &service{settings: settings, opts: opts, repo: r, view: view, scope: scopeOf(view, opts)}, nil
}

// forLog says what was being done, unless the error goes to the client as it is, as Git's would.
func (o *Options) forLog(doing string, err error) error {
	if o.GitDefaults {
		return err
	}
	return inStep(doing, err)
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

func (s *service) requestLimits() requestLimits {
	return requestLimits{Limits: s.repo.Limits(), pushOptions: s.pushOptions, keepCommands: s.opts.KeepCommands}
}

func (s *service) committer() string {
	user := cmp.Or(string(s.opts.Caller.User), "anonymous")
	return cmp.Or(s.opts.Committer, user+" <"+user+"@packd>")
}
