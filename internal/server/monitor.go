package server

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"packd/internal/base/observe"
	githttp "packd/internal/front/http"
	"packd/internal/host"
)

const healthTime = 3 * time.Second

type healthCheck struct {
	name  string
	check func(context.Context) error
}

// AddCheck adds a condition to /healthz. Anyone may see its name; its error goes to the log.
func (d *Data) AddCheck(name string, check func(context.Context) error) {
	d.checks = append(d.checks, healthCheck{name, check})
}

func (s *Server) setUpMonitoring(context.Context) error {
	s.AddCheck("repositories", func(context.Context) error { return s.Host.Check() })
	s.Observer.Gauge("connections_open", "Open connections, of all listeners.", s.connections.Open)
	s.Observer.Gauge("expensive_requests_running", "Expensive requests that have their turn.", s.Host.Expensive.Running)
	s.Observer.Gauge("expensive_requests_waiting", "Expensive requests that wait for their turn.", s.Host.Expensive.Waiting)

	metrics := s.Observer.MetricsHandler()
	s.Mux.HandleFunc("GET /healthz", s.serveHealth)
	s.Mux.Handle("GET /metrics", s.forAdmins(metrics))

	open := http.NewServeMux()
	open.HandleFunc("GET /healthz", s.serveHealth)
	open.Handle("GET /metrics", metrics)
	s.Listen("metrics", &s.Settings.Metrics, s.newHTTPTransport(open, nil))
	return nil
}

func (s *Server) serveHealth(w http.ResponseWriter, r *http.Request) {
	observe.From(r.Context()).Service = "health"
	ctx, cancel := context.WithTimeout(r.Context(), healthTime)
	defer cancel()
	failures := make([]error, len(s.checks))
	var checking sync.WaitGroup
	for i, c := range s.checks {
		checking.Go(func() { failures[i] = c.check(ctx) })
	}
	checking.Wait()

	var down []string
	for i, err := range failures {
		if err != nil {
			down = append(down, s.checks[i].name+" is unavailable")
			s.Log.Error("health check failed", "check", s.checks[i].name, "error", err)
		}
	}
	w.Header().Set("Cache-Control", "no-store")
	if len(down) > 0 {
		http.Error(w, strings.Join(down, "\n"), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (s *Server) forAdmins(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		observe.From(r.Context()).Service = "metrics"
		switch caller, err := githttp.Authenticate(s.Host, r); {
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
