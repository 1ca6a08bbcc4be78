package server

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/store"
)

const healthTime = 3 * time.Second

func newObserver(log *slog.Logger, connections *throttle.Connections, scheduler *throttle.Scheduler) *observe.Observer {
	observer := observe.New(log)
	observer.Gauge("connections_open", "Open connections, of all listeners.", connections.Open)
	observer.Counter("connections_displaced_total", "Anonymous connections that were closed to make room for new ones.", connections.Displaced)
	gauge := func(name, help string, read func(throttle.Stats) int64) {
		observer.Gauge(name, help, func() int { return int(read(scheduler.Stats())) })
	}
	gauge("expensive_requests_running", "Expensive requests that have a slot.", func(s throttle.Stats) int64 { return s.Slots.Used })
	gauge("expensive_requests_waiting", "Expensive requests that wait for a slot.", func(s throttle.Stats) int64 { return int64(s.Slots.Waiting) })
	gauge("anonymous_requests_waiting", "Anonymous requests that wait for a processor.", func(s throttle.Stats) int64 { return int64(s.Turns.Waiting) })
	gauge("memory_budget_bytes", "Memory that requests may reserve.", func(s throttle.Stats) int64 { return s.Memory.Size })
	gauge("memory_reserved_bytes", "Memory that requests have reserved.", func(s throttle.Stats) int64 { return s.Memory.Used })
	gauge("memory_reserved_anonymous_bytes", "The part of that which anonymous requests hold.", func(s throttle.Stats) int64 { return s.Memory.Anonymous })
	gauge("memory_requests_waiting", "Requests that wait for memory.", func(s throttle.Stats) int64 { return int64(s.Memory.Waiting) })
	gauge("spooled_bytes", "Answers that wait on disk for their clients.", func(s throttle.Stats) int64 { return s.Spool.Used })
	return observer
}

// health answers /healthz. Anyone may see the names of the checks that fail; their errors go to the log.
type health struct {
	checks  []store.Check
	log     *slog.Logger
	running *atomic.Int32
}

func (h health) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	observe.From(r.Context()).Service = "health"
	// A probe must not wait behind anonymous requests, but a flood of them must.
	defer h.running.Add(-1)
	if h.running.Add(1) > 1 {
		if err := throttle.Admit(r.Context(), ident.Anonymous); err != nil {
			githttp.Fail(w, r, err)
			return
		}
	}
	ctx, cancel := context.WithTimeout(r.Context(), healthTime)
	defer cancel()
	failures := make([]error, len(h.checks))
	var checking sync.WaitGroup
	for i, c := range h.checks {
		checking.Go(func() { failures[i] = c.Run(ctx) })
	}
	checking.Wait()

	var down []string
	for i, err := range failures {
		if err != nil {
			down = append(down, h.checks[i].Name+" is unavailable")
			h.log.Error("health check failed", "check", h.checks[i].Name, "error", err)
		}
	}
	w.Header().Set("Cache-Control", "no-store")
	if len(down) > 0 {
		http.Error(w, strings.Join(down, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func forAdmins(h *host.Host, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		observe.From(r.Context()).Service = "metrics"
		switch caller, err := githttp.Authenticate(h, r); {
		case err != nil:
			githttp.Fail(w, r, err)
		case caller.Anonymous():
			githttp.Fail(w, r, host.Refuse(host.LoginRequired, "log in as an admin, with a token as the password"))
		case !caller.User.Admin:
			githttp.Fail(w, r, host.Refuse(host.Denied, "only admins may read the metrics"))
		default:
			next.ServeHTTP(w, r)
		}
	})
}
