package server

import (
	"context"
	"net/http"

	githttp "packd/internal/front/http"
	"packd/internal/front/lfsapi"
	"packd/internal/front/web"
	"packd/internal/gates/policy"
	"packd/internal/grasp"
	"packd/internal/host"
)

// routes are the server's HTTP handlers.
type routes struct {
	all        http.Handler // without the Front
	inspection http.Handler // what a policy service needs
	monitoring http.Handler // for the metrics port, with no login
	lfs        *lfsapi.API
}

func (b *builder) routes(ctx context.Context, h *host.Host, relay *grasp.Service, policyGate *policy.Gate, health health) (routes, error) {
	d := b.data
	lfs, err := lfsapi.New(ctx, h, d.DB, d.LFS, b.addresses.url)
	if err != nil {
		return routes{}, err
	}
	site, err := web.New(ctx, web.Options{Host: h, DB: d.DB, LFS: d.LFS, Pushes: d.PushLog, About: about(relay), Ports: b.addresses.gitPorts})
	if err != nil {
		return routes{}, err
	}
	metrics := h.Observer.MetricsHandler()
	monitoring := http.NewServeMux()
	monitoring.Handle("GET /healthz", health)
	monitoring.Handle("GET /metrics", metrics)

	inspection := http.NewServeMux()
	inspection.Handle("GET "+policy.Route, policyGate.Handler())

	// The server's own routes begin "/-/", where no repository can be, or are reserved by ident.
	mux := http.NewServeMux()
	mux.Handle("GET /healthz", health)
	mux.Handle("GET /metrics", forAdmins(h, metrics))
	mux.Handle("GET "+policy.Route, inspection)
	mux.Handle("/", site)
	all := lfs.Wrap(&githttp.Git{Host: h, Next: mux})
	if relay != nil {
		all = relay.Wrap(all)
	}
	return routes{all, inspection, monitoring, lfs}, nil
}

// Handler answers all of the server's HTTP.
func (s *Server) Handler() http.Handler { return s.front(s.routes.all) }

func (s *Server) front(handler http.Handler) http.Handler {
	settings := s.addresses.settings
	return &githttp.Front{
		Observer: s.Host.Observer, Scheduler: s.Host.Scheduler, URL: settings.URL, OtherURLs: settings.OtherURLs, Proxies: settings.TrustedProxies,
		IdleTime: s.Host.Limits.IdleTime, Next: handler,
	}
}
