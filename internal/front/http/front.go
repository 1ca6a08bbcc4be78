package http

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/config"
)

// Front is what every request passes first. It finds out where the request really comes from,
// takes the path prefix off, bounds idle time, and logs the outcome.
type Front struct {
	Scheduler *throttle.Scheduler
	Observer  *observe.Observer
	URL       config.PublicURL // may be empty
	OtherURLs []config.PublicURL
	Proxies   []config.Network // whose X-Forwarded headers are believed
	IdleTime  time.Duration
	Next      http.Handler

	deadlineWarning sync.Once
}

type (
	addressKey struct{}
	refusalKey struct{}
)

// RemoteAddr is the address of the request's client, behind any trusted proxies.
func RemoteAddr(r *http.Request) netip.Addr { return observe.From(r.Context()).Remote }

// ConnContext is for http.Server: it lets Front answer a connection that is over the limit.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = wrapper.NetConn()
	}
	if err := throttle.Refusal(conn); err != nil {
		return context.WithValue(ctx, refusalKey{}, err)
	}
	return throttle.WithConn(ctx, conn)
}

func (f *Front) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	peer := throttle.RemoteAddr(r.RemoteAddr)
	at := f.addresses(r, f.trusts(peer))
	ctx, record := f.Observer.Begin(r.Context(), ident.HTTP, f.client(r, peer))
	ctx, job := f.Scheduler.Begin(ctx, record.Remote)
	defer job.End()
	record.Method = r.Method
	record.Path = r.URL.Path
	r = r.WithContext(context.WithValue(ctx, addressKey{}, at))
	stripPrefix(r, at.base.Path)
	answer := newResponse(w, r, record, f.IdleTime)
	answer.Header().Set("X-Request-Id", string(record.ID))
	defer func() { f.finish(answer, r, recover()) }()

	if err := reserveForHTTP(r); err != nil {
		answer.Header().Set("Connection", "close")
		Fail(answer, r, err)
		return
	}
	f.Next.ServeHTTP(answer, r)
}

// reserveForHTTP refuses a connection that is over the limit, and reserves for what net/http holds.
func reserveForHTTP(r *http.Request) error {
	const (
		usualHeaders = 8 * limits.KiB // any request is allowed that much
		fieldMemory  = 96
		http2Window  = limits.MiB // what a client may send before the handler reads
	)
	ctx := r.Context()
	if err, refused := ctx.Value(refusalKey{}).(error); refused {
		return err
	}
	if r.ProtoMajor == 2 && r.ContentLength < 0 {
		throttle.From(ctx).AddOverhead(http2Window)
	} else if r.ProtoMajor == 2 {
		throttle.From(ctx).AddOverhead(min(limits.Bytes(r.ContentLength), http2Window))
	}
	size := limits.Bytes(2 * len(r.RequestURI))
	for name, values := range r.Header {
		for _, value := range values {
			size += limits.Bytes(fieldMemory + len(name) + len(value))
		}
	}
	if size <= usualHeaders {
		return nil
	}
	return throttle.ReserveGreeting(ctx, size)
}

func (f *Front) finish(w *response, r *http.Request, panicked any) {
	record := w.record
	cutOff := panicked != nil && record.Status != 0
	if panicked == http.ErrAbortHandler { //nolint:errorlint // a sentinel that is never wrapped
		record.Outcome = cmp.Or(record.Outcome, observe.Aborted)
		cutOff = true
	} else if panicked != nil {
		Fail(w, r, fmt.Errorf("panic: %v\n%s", panicked, debug.Stack()))
	}
	if errors.Is(w.finish(), http.ErrNotSupported) {
		f.deadlineWarning.Do(func() { f.warnOfNoDeadlines(w.ResponseWriter) })
	}
	record.Status = cmp.Or(record.Status, http.StatusOK)
	switch {
	case record.Outcome != "":
	case record.Status >= http.StatusInternalServerError:
		record.Outcome = observe.Failed
	case record.Status >= http.StatusBadRequest:
		record.Outcome = observe.Refused
	}
	f.Observer.End(record)
	if cutOff {
		panic(http.ErrAbortHandler) // so that half an answer does not look whole
	}
}

func (f *Front) warnOfNoDeadlines(w http.ResponseWriter) {
	f.Observer.Log.Warn("the http.ResponseWriter has no deadlines, so limits.idle_time does not apply and stalled clients keep their memory; "+
		"give each wrapper of it an Unwrap method", "type", fmt.Sprintf("%T", w))
}

func (f *Front) trusts(addr netip.Addr) bool {
	return slices.ContainsFunc(f.Proxies, func(n config.Network) bool { return n.Contains(addr) })
}

// client reads X-Forwarded-For from the right, as far as trusted proxies wrote it.
func (f *Front) client(r *http.Request, peer netip.Addr) netip.Addr {
	if !f.trusts(peer) {
		return peer
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")) {
		addr, err := netip.ParseAddr(strings.TrimSpace(hop))
		if err != nil {
			addr = throttle.RemoteAddr(strings.TrimSpace(hop))
		}
		if !addr.IsValid() {
			break
		}
		if peer = addr.Unmap().WithZone(""); !f.trusts(peer) {
			break
		}
	}
	return peer
}

// forwarded returns what the nearest proxy put in a header.
func forwarded(r *http.Request, header string) string {
	value := strings.Join(r.Header.Values(header), ",")
	return strings.TrimSpace(value[strings.LastIndexByte(value, ',')+1:])
}
