// Package http is Git's smart HTTP protocol, and the front that all of the server's HTTP passes.
package http

import (
	"cmp"
	"errors"
	"net/http"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/git/protocol"
	"packd/internal/host"
)

const advertisementRoute = "/info/refs"

// Git answers Git's routes, and hands all others to Next. It belongs behind a Front.
type Git struct {
	Host     *host.Host
	Identify Identify // if set, replaces the server's own logins
	Next     http.Handler
}

// Identify says who calls a service, or refuses the request.
type Identify func(r *http.Request, path ident.Repo, service host.Service) (host.Caller, error)

// route is a request for a Git service, not yet checked.
type route struct {
	repo    string
	service string
	phase   host.Phase
}

func findRoute(r *http.Request) (route, bool) {
	path := r.URL.Path
	if strings.Contains(path, "/-/") { // the server's own pages, whose file names may be anything
		return route{}, false
	}
	if repo, ok := strings.CutSuffix(path, advertisementRoute); ok {
		return route{repo, r.URL.Query().Get("service"), host.Advertisement}, true
	}
	last := strings.LastIndexByte(path, '/')
	_, ok := host.ParseService(path[last+1:])
	return route{path[:max(last, 0)], path[last+1:], host.Exchange}, ok && last > 0
}

func (g *Git) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	route, ok := findRoute(r)
	if !ok {
		g.Next.ServeHTTP(w, r)
		return
	}
	setCORSHeaders(w.Header())
	if r.Method == http.MethodOptions {
		answerPreflight(w)
		return
	}
	if status, refusal := route.check(w.Header(), r); refusal != nil {
		failWith(w, r, status, refusal)
		return
	}
	if err := g.serve(w, r, route); err != nil {
		Fail(w, r, err)
	}
}

// check refuses what is wrong with a request whoever sends it, and for whichever repository.
func (route route) check(answer http.Header, r *http.Request) (int, error) {
	if route.phase == host.Exchange {
		if r.Method != http.MethodPost {
			answer.Set("Allow", "POST, OPTIONS")
			return http.StatusMethodNotAllowed, host.Refuse(host.BadRequest, "%s takes POST", route.service)
		}
		// Forms cannot send this type, so another site's page cannot push with a browser's remembered login.
		want := "application/x-" + route.service + "-request"
		if got, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";"); !strings.EqualFold(strings.TrimSpace(got), want) {
			return http.StatusUnsupportedMediaType, host.Refuse(host.BadRequest, "the Content-Type must be %s", want)
		}
		if encoding := contentEncoding(r); encoding != "" && encoding != "gzip" {
			return http.StatusUnsupportedMediaType, host.Refuse(host.BadRequest, "the Content-Encoding must be gzip, or absent")
		}
		return 0, nil
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		answer.Set("Allow", "GET, HEAD, OPTIONS")
		return http.StatusMethodNotAllowed, host.Refuse(host.BadRequest, "info/refs takes GET")
	}
	if route.service == "" {
		return http.StatusForbidden, host.Refuse(host.Denied, "the dumb HTTP protocol is not supported: use a client that speaks smart HTTP")
	}
	if _, ok := host.ParseService(route.service); !ok {
		return http.StatusForbidden, host.Refuse(host.Denied, "there is no service %.40q", route.service)
	}
	return 0, nil
}

func (g *Git) serve(w http.ResponseWriter, r *http.Request, route route) error {
	service := host.Service(route.service)
	observe.From(r.Context()).Service = strings.TrimPrefix(route.service, "git-")
	path, err := ident.ParseRepo(route.repo)
	if err != nil {
		return host.Refuse(host.NotFound, "%v", err)
	}
	if g.Identify != nil { // which judges by the path
		if path, err = g.Host.StoredPath(r.Context(), path); err != nil {
			return err
		}
	}
	caller, err := g.identify(r, path, service)
	if err != nil {
		return err
	}
	request := host.Request{
		Caller: caller, Service: service, Repo: path, Phase: route.phase,
		Version: protocol.ParseVersion(strings.Join(r.Header.Values("Git-Protocol"), ":")),
		In:      decodeBody(r, g.Host.Limits, service),
	}
	out := newAnswer(w, request)
	request.Out = out
	defer out.stop()
	err = g.Host.Serve(r.Context(), request)
	if moved, ok := errors.AsType[*host.Refusal](err); ok && moved.Kind == host.Moved {
		Redirect(w, r, moved.MovedTo, ".git"+advertisementRoute)
		return nil
	}
	return cmp.Or(err, out.finish(err == nil))
}

func (g *Git) identify(r *http.Request, path ident.Repo, service host.Service) (host.Caller, error) {
	switch {
	case g.Identify != nil:
		return g.Identify(r, path, service)
	case path.IsNostr():
		return Anonymous(r), nil // clients of these may send anything as a login
	}
	return Authenticate(g.Host, r)
}

// setCORSHeaders lets any page read the answer. With a wildcard origin browsers attach none of their
// own credentials, so a page gets only what is public or what it has a token for; and because the
// headers are the same everywhere, they do not give private repositories away.
func setCORSHeaders(header http.Header) {
	header["Access-Control-Allow-Origin"] = []string{"*"}
	header["Access-Control-Expose-Headers"] = []string{"WWW-Authenticate, Retry-After, X-Request-Id"}
}

func answerPreflight(w http.ResponseWriter) {
	w.Header().Set("Access-Control-Allow-Methods", "GET, HEAD, POST, OPTIONS")
	w.Header().Set("Access-Control-Allow-Headers", "Accept, Authorization, Content-Encoding, Content-Type, Git-Protocol, User-Agent, X-Requested-With")
	w.Header().Set("Access-Control-Max-Age", "86400")
	w.WriteHeader(http.StatusNoContent)
}
