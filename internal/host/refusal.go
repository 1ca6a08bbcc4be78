package host

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/git/archive"
	"packd/internal/git/fetch"
	"packd/internal/records/database"
)

// Kind classes a refusal, for transports that have status codes.
type Kind int

// The kinds of refusal.
const (
	Failed        Kind = iota // the server's own fault
	BadRequest                // breaks the protocol
	LoginRequired             // no login, or a wrong one
	Denied                    // the caller may see the repository, but not do this
	NotFound                  // missing, or private to others
	TooLarge                  // over a limit
	Busy                      // try again in a few seconds
	Locked                    // too many failed logins; try again in a minute
	Moved                     // ask again at MovedTo
	Conflict                  // the request does not fit the repository's present refs
)

// Refusal is an error of which the client has not been told yet. The transport shows it with Explain.
type Refusal struct {
	Kind    Kind
	Message string // for the client
	Cause   error  // for the log; may be nil
	MovedTo ident.Repo
}

func (r *Refusal) Error() string {
	if r.Cause != nil && r.Cause.Error() != r.Message {
		return r.Message + ": " + r.Cause.Error()
	}
	return r.Message
}

func (r *Refusal) Unwrap() error { return r.Cause }

// Refuse returns a refusal with a formatted message.
func Refuse(kind Kind, format string, args ...any) *Refusal {
	return &Refusal{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// RefusalOf returns the refusal in err. Any other error is a failure whose details stay in the log.
func RefusalOf(err error) *Refusal {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal
	}
	if excess, ok := errors.AsType[*limits.Error](err); ok {
		if excess.Busy {
			return &Refusal{Kind: Busy, Message: excess.Error(), Cause: err}
		}
		return &Refusal{Kind: TooLarge, Message: excess.Error(), Cause: err}
	}
	if message, ok := database.Outage(err); ok {
		return &Refusal{Kind: Busy, Message: message + "; try again in a moment", Cause: err}
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok && (errno == syscall.ENOSPC || errno == syscall.EDQUOT || errno == syscall.EIO) {
		return &Refusal{Kind: Failed, Message: "the server's storage failed: " + errno.Error() + "; tell its administrator", Cause: err}
	}
	return &Refusal{Kind: Failed, Message: "the server failed; try again, or give its administrator the request id", Cause: err}
}

// Explain words an error for the client, with the id of the request in ctx.
func Explain(ctx context.Context, err error) string {
	text := display.SafeLines(RefusalOf(err).Message)
	if id := observe.From(ctx).ID; id != "" {
		text += " (request " + string(id) + ")"
	}
	return text
}

// Record notes an error, if it is one, in the log line of the request in ctx.
func Record(ctx context.Context, err error) {
	if err == nil {
		return
	}
	r := observe.From(ctx)
	r.Err, r.Outcome = err, observe.Failed
	switch {
	case ctx.Err() != nil, errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET),
		errors.Is(err, net.ErrClosed), errors.Is(err, io.ErrClosedPipe):
		r.Outcome = observe.Aborted
	case RefusalOf(err).Kind != Failed, errors.Is(err, fetch.ErrRefused), errors.Is(err, archive.ErrRefused):
		r.Outcome = observe.Refused
	}
}
