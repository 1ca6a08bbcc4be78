// Package packd embeds a Git server in a Go program: an http.Handler over a directory, with the
// program's own authentication and its own say on every push.
package packd

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/config"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/server"
)

// Options are the program's part. Its functions are called concurrently.
type Options struct {
	// Authorize says who sends a request, and whether they may read, or push to, a repository such
	// as "team/app". One that exists is named as it is stored, in whatever case the request has it.
	// An empty user is anonymous, and is asked to log in when refused. A push by a
	// named user creates the repository if need be. Authorize is required.
	Authorize func(r *http.Request, repo string, push bool) (user string, ok bool)

	// Gate, if set, judges each ref update while the pushed objects are still in quarantine.
	// An error refuses that update, and its text is shown to the pusher.
	Gate func(ctx context.Context, u Update) error
}

// Server answers Git's smart HTTP protocol at /<repository>.git.
type Server struct {
	handler http.Handler
	close   func() error
}

// Open serves a data directory, which it makes if need be, and logs to slog.Default.
func Open(dir string, options Options) (*Server, error) {
	if options.Authorize == nil {
		return nil, errors.New("packd: Options.Authorize is required")
	}
	if err := durable.MkdirAll(durable.OS{}, dir, 0o750); err != nil {
		return nil, err
	}
	cfg, err := config.Open(config.Locate(dir, ""))
	if err != nil {
		return nil, err
	}
	settings := server.Options{Dir: dir, Config: cfg, Settings: cfg.Current().Server, Log: slog.Default()}
	if options.Gate != nil {
		settings.Gate = programGate{judge: options.Gate}
	}
	inner, err := server.New(context.Background(), settings)
	if err != nil {
		return nil, err
	}
	handler, stop := inner.Embed(options.identify)
	return &Server{handler: handler, close: sync.OnceValue(func() error {
		stop()
		return inner.Close()
	})}, nil
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.handler.ServeHTTP(w, r) }

// Close stops background maintenance and releases the directory. Call it once requests have ended.
func (s *Server) Close() error { return s.close() }

func (o Options) identify(r *http.Request, path ident.Repo, service host.Service) (host.Caller, error) {
	user, ok := o.Authorize(r, string(path), service == host.ReceivePack)
	caller := githttp.Anonymous(r)
	// The program has judged this very request, so no grant is needed for it.
	caller.User = account.User{Name: ident.User(user), Admin: ok}
	caller.Preauthorized = true
	switch {
	case ok:
		return caller, nil
	case caller.Anonymous():
		return caller, host.Refuse(host.LoginRequired, "log in to use this repository")
	}
	return caller, host.Refuse(host.Denied, "%s is not allowed to do this", user)
}
