package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/iocount"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	"packd/internal/git/archive"
	"packd/internal/git/fetch"
	"packd/internal/git/protocol"
)

// Service is one of Git's three server programs.
type Service string

// The services, by the names that clients ask for.
const (
	UploadPack    Service = "git-upload-pack"
	ReceivePack   Service = "git-receive-pack"
	UploadArchive Service = "git-upload-archive"
)

// ParseService recognises a service's name.
func ParseService(name string) (Service, bool) {
	s := Service(name)
	return s, s == UploadPack || s == ReceivePack || s == UploadArchive
}

// Phase is the part of a conversation that one request holds.
type Phase int

// The phases. HTTP has the last two.
const (
	Whole Phase = iota
	Advertisement
	Exchange
)

// Request is a client's call of a service.
type Request struct {
	Caller  Caller
	Service Service
	Repo    ident.Repo
	Version protocol.Version
	Phase   Phase
	In      io.Reader
	Out     io.Writer // must send each Write at once
	Stderr  io.Writer // may be nil
}

// Serve checks access and runs the service. A *Refusal is for the transport to show, with Explain.
// After any other error the client has been told all that it can be.
//
// The context comes from Observer.Begin, whose record Serve fills in.
func (h *Host) Serve(ctx context.Context, req Request) (err error) {
	record := observe.From(ctx)
	record.User, record.Repo, record.Service = req.Caller.User.Name, req.Repo, strings.TrimPrefix(string(req.Service), "git-")
	if req.Caller.Protocol != ident.HTTP { // which counts for itself
		req.In = iocount.NewReader(req.In, &record.Received)
		req.Out = iocount.NewWriter(req.Out, &record.Sent)
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = RefusalOf(fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
		}
		Record(ctx, err)
	}()
	ExpectService(ctx)
	if req.Service == ReceivePack {
		return h.receive(ctx, req)
	}
	r, err := h.Open(ctx, req.Caller, req.Repo, perm.Read)
	if err != nil {
		return RefusalOf(err)
	}
	defer r.Close()
	if err := reserveBuffers(ctx); err != nil {
		return err
	}
	if r.Renamed {
		if err := redirect(req, r.Path); err != nil {
			return err
		}
	}
	req = h.recheckAccess(ctx, req, Admission{Caller: req.Caller, Path: req.Repo, Repo: r.ID, Need: perm.Read})
	if req.Service == UploadArchive {
		return h.archive(ctx, r, req)
	}
	return h.fetch(ctx, r, req)
}

// serviceBuffers is what a service and its transport need to read packets and to gather an answer.
const serviceBuffers = 512 * limits.KiB

// ExpectService is for a transport that admits its job before it calls Serve.
func ExpectService(ctx context.Context) {
	throttle.From(ctx).ExpectBuffers(serviceBuffers + fetch.RecipientMemory)
}

func reserveBuffers(ctx context.Context) error {
	if _, err := throttle.Reserve(ctx, serviceBuffers); err != nil {
		return RefusalOf(err)
	}
	return nil
}

// redirect tells a reader of a repository's new path. Only HTTP's first request can be sent there.
// Git may make the later ones at the old path all the same, so those are answered.
func redirect(req Request, to ident.Repo) error {
	if req.Phase == Advertisement {
		return &Refusal{Kind: Moved, Message: "the repository has been renamed to " + string(to), MovedTo: to}
	}
	if req.Stderr != nil {
		fmt.Fprintf(req.Stderr, "warning: %s has been renamed to %s\n", req.Repo, to)
	}
	return nil
}

func (h *Host) fetch(ctx context.Context, r *Handle, req Request) error {
	options := fetch.Options{
		Version: req.Version, Stateless: req.Phase != Whole, Stderr: req.Stderr,
		Cache: h.FetchCache, RequestID: string(observe.From(ctx).ID),
	}
	if req.Phase == Advertisement {
		return fetch.Advertise(ctx, r.Repo, req.Out, options)
	}
	err := fetch.Serve(ctx, r.Repo, req.In, req.Out, options)
	if req.Phase == Whole && IsRefusal(err) {
		return fmt.Errorf("%w: %s", fetch.ErrRefused, err.Error()) // the client has been told
	}
	return err
}

func (h *Host) archive(ctx context.Context, r *Handle, req Request) error {
	if req.Phase == Advertisement {
		req.Version = protocol.V2 // over HTTP, an archive has no advertisement of its own
		return h.fetch(ctx, r, req)
	}
	err := archive.Serve(ctx, r.Repo, req.In, req.Out, archive.Options{})
	if unanswered, ok := errors.AsType[archive.UnansweredError](err); ok {
		return RefusalOf(unanswered.Err)
	}
	return err
}

// IsRefusal reports whether the transport still has to show err.
func IsRefusal(err error) bool {
	_, ok := errors.AsType[*Refusal](err)
	return ok
}
