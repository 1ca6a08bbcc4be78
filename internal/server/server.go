// Package server puts the parts of packd together. Each feature adds its gates, routes, listeners
// and background work from a file of its own, and is listed in features.go.
package server

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"

	"packd/internal/base/throttle"
	"packd/internal/config"
	githttp "packd/internal/front/http"
	"packd/internal/git/gate"
	"packd/internal/grasp"
)

// Options are what `packd serve` was asked for.
type Options struct {
	Dir      string
	Config   *config.Live
	Settings config.Server // the [server] table, with flags applied
	Grasp    bool
	Log      *slog.Logger
	Welcome  io.Writer // takes the first run's instructions; if nil, no admin is made
}

// Server is a configured server. Features use its methods while they are set up, and not later.
type Server struct {
	*Data
	// Settings has the addresses really listened on by the time requests arrive.
	Settings config.Server
	Grasp    bool
	// Mux takes every HTTP request that is not Git's own, without the path prefix.
	// The server's own routes begin "/-/", where no repository can be.
	Mux *http.ServeMux

	nostr       *grasp.Service // nil unless GRASP is on
	welcome     io.Writer
	connections *throttle.Connections
	wrappers    []func(http.Handler) http.Handler
	listeners   []*listener
	background  []func(context.Context)
}

// New sets a server up without opening any port. Close it.
func New(ctx context.Context, opts Options) (*Server, error) {
	data, err := OpenData(ctx, opts.Dir, opts.Config, opts.Log)
	if err != nil {
		return nil, err
	}
	s := &Server{
		Data: data, Settings: opts.Settings, Grasp: opts.Grasp, Mux: http.NewServeMux(),
		welcome: opts.Welcome, connections: throttle.NewConnections(data.Host.Limits),
	}
	for _, setUp := range features {
		if err := setUp(s, ctx); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// AddGate appends a gate to those that judge every push.
func (s *Server) AddGate(g gate.Gate) { s.Host.Gates = append(s.Host.Gates, g) }

// Wrap puts a handler in front of Git's routes and the Mux. The first added is the outermost.
func (s *Server) Wrap(wrapper func(next http.Handler) http.Handler) {
	s.wrappers = append(s.wrappers, wrapper)
}

// Go runs work while the server does. Its context ends once requests have drained, and the server waits for it.
func (s *Server) Go(work func(context.Context)) { s.background = append(s.background, work) }

// Handler answers all of the server's HTTP.
func (s *Server) Handler() http.Handler {
	var handler http.Handler = &githttp.Git{Host: s.Host, Next: s.Mux}
	for _, wrap := range slices.Backward(s.wrappers) {
		handler = wrap(handler)
	}
	return s.front(handler)
}

func (s *Server) front(handler http.Handler) http.Handler {
	return &githttp.Front{
		Observer: s.Observer, URL: s.Settings.URL, Proxies: s.Settings.TrustedProxies,
		IdleTime: s.Host.Limits.IdleTime, Next: handler,
	}
}

// Reload reads the configuration again. If it is bad, the old one stays.
func (s *Server) Reload() {
	before := s.Config.Current()
	if err := s.Config.Reload(); err != nil {
		s.Log.Error("the configuration was not reloaded; the old one stays", "error", err)
		return
	}
	s.Host.SetRepoLimits(s.Config.Current().Limits)
	if tables := before.NeedRestart(s.Config.Current()); len(tables) > 0 {
		s.Log.Warn("some changes take effect only after a restart", "tables", tables)
	}
	s.Log.Info("reloaded the configuration", "file", s.Config.Source().Path)
}
