// Package observe gives each request an id, one line in the log, and its share of the metrics.
package observe

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
)

// ID names a request in the log and in errors shown to its user.
type ID string

// Outcome sums a request up.
type Outcome string

// The outcomes.
const (
	OK      Outcome = "ok"
	Refused Outcome = "refused" // the client's fault
	Aborted Outcome = "aborted" // the client left
	Failed  Outcome = "failed"  // the server's fault
)

// Request is what is known of one request. Each layer fills in what it learns.
type Request struct {
	ID       ID
	Protocol ident.Protocol
	Remote   netip.Addr
	User     ident.User
	Repo     ident.Repo
	Service  string // one of a few fixed words, since it labels metrics

	Method, Path string // HTTP only; never the query, which may hold a secret
	Status       int

	Landed, Declined int // refs of a push
	Received, Sent   atomic.Int64

	Outcome Outcome
	Err     error
	Limit   limits.Key // that refused it, if Err does not say

	start time.Time
}

type requestKey struct{}

// From returns the request that ctx belongs to. Outside one, it returns a record that nobody reads.
func From(ctx context.Context) *Request {
	if r, ok := ctx.Value(requestKey{}).(*Request); ok {
		return r
	}
	return &Request{}
}

// Begin starts a request. Call End when it has been answered.
func (o *Observer) Begin(ctx context.Context, protocol ident.Protocol, remote netip.Addr) (context.Context, *Request) {
	r := &Request{ID: ID(fmt.Sprintf("%016x", rand.Uint64())), Protocol: protocol, Remote: remote, start: time.Now()}
	o.active.Inc()
	return context.WithValue(ctx, requestKey{}, r), r
}

// End logs and counts a request.
func (o *Observer) End(r *Request) {
	elapsed := time.Since(r.start)
	r.Outcome = cmp.Or(r.Outcome, OK)
	r.Service = cmp.Or(r.Service, "other")
	o.count(r, elapsed)
	level := slog.LevelInfo
	if r.Outcome == Failed {
		level = slog.LevelError
	}
	o.Log.LogAttrs(context.Background(), level, "request", r.attributes(elapsed)...)
}

func (r *Request) attributes(elapsed time.Duration) []slog.Attr {
	attrs := append(make([]slog.Attr, 0, 16),
		slog.String("id", string(r.ID)), slog.String("protocol", string(r.Protocol)),
		slog.String("remote", r.Remote.String()), slog.String("service", r.Service))
	if r.Method != "" {
		attrs = append(attrs, slog.String("method", r.Method), slog.String("path", fmt.Sprintf("%.600s", r.Path)), slog.Int("status", r.Status))
	}
	if r.User != ident.Anonymous {
		attrs = append(attrs, slog.String("user", string(r.User)))
	}
	if r.Repo != "" {
		attrs = append(attrs, slog.String("repo", string(r.Repo)))
	}
	if r.Landed+r.Declined > 0 {
		attrs = append(attrs, slog.Int("refs_landed", r.Landed), slog.Int("refs_refused", r.Declined))
	}
	attrs = append(attrs, slog.String("outcome", string(r.Outcome)),
		slog.Int64("received", r.Received.Load()), slog.Int64("sent", r.Sent.Load()),
		slog.Float64("ms", float64(elapsed.Microseconds())/1000))
	if r.Err != nil {
		attrs = append(attrs, slog.String("error", r.Err.Error()))
	}
	return attrs
}

// Refuse notes that the request was turned away.
func (r *Request) Refuse(cause error) { r.Outcome, r.Err = Refused, cause }
