package grasp

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/nostr"
)

// Serves reports whether a path under a Nostr key is a repository that is open to everyone.
func (s *Service) Serves(ctx context.Context, path ident.Repo) (bool, error) {
	var owner nostr.PubKey
	found, err := s.DB.Lookup(ctx, `SELECT owner FROM grasp_copies WHERE path = $1 AND offline_until = 0`, []any{string(path)}, &owner)
	if err != nil {
		return false, fmt.Errorf("look up the GRASP repository %s: %w", path, err)
	}
	return found && !s.blocked(owner), nil
}

// Wrap puts the relay at "/", and turns the URLs of announced repositories into their paths for next.
func (s *Service) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		setCORSHeaders(w.Header())
		root := r.URL.Path == "/" || r.URL.Path == ""
		if root {
			w.Header().Add("Vary", "Accept")
		}
		switch {
		case r.Method == http.MethodOptions:
			w.WriteHeader(http.StatusNoContent)
		case root && strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
			observe.From(r.Context()).Service = "relay"
			s.relay.ServeHTTP(w, r)
		case root && strings.Contains(strings.Join(r.Header.Values("Accept"), ","), informationType):
			if err := throttle.Admit(r.Context(), ident.Anonymous); err != nil {
				observe.From(r.Context()).Refuse(err)
				http.Error(w, "error: "+err.Error(), http.StatusServiceUnavailable)
				return
			}
			s.serveInformation(w)
		case ident.Repo(strings.TrimPrefix(r.URL.Path, "/")).IsNostr():
			s.route(w, r, next)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// setCORSHeaders lets web clients read every response. With a wildcard origin, browsers do not
// show them a response to a request that carried a cookie.
func setCORSHeaders(h http.Header) {
	h.Set("Access-Control-Allow-Origin", "*")
	h.Set("Access-Control-Allow-Methods", "GET, POST, OPTIONS")
	h.Set("Access-Control-Allow-Headers", "Content-Type, Git-Protocol, Authorization, Accept, Content-Encoding, X-Requested-With")
}

func (s *Service) route(w http.ResponseWriter, r *http.Request, next http.Handler) {
	target, ok := parseTarget(r.URL.EscapedPath())
	var path ident.Repo
	var err error
	if ok {
		path, ok, err = s.resolve(r.Context(), target)
	}
	switch {
	case err != nil:
		s.Log.Error("cannot look up a GRASP repository", "path", r.URL.Path, "error", err)
		http.Error(w, "error: the server cannot reach its database; try again later", http.StatusServiceUnavailable)
	case !ok:
		http.Error(w, "error: no such repository; announce it on this server's relay first", http.StatusNotFound)
	default:
		routed := r.Clone(r.Context())
		routed.URL.RawPath = path.URLPath() + target.rest
		routed.URL.Path, _ = url.PathUnescape(routed.URL.RawPath) // an escaped path is well formed
		next.ServeHTTP(w, routed)
	}
}

// A target is a URL path taken apart.
type target struct {
	owner      nostr.PubKey
	identifier identifier
	rest       string // still escaped; starts with ".git" if the URL has that
}

// parseTarget splits first, then decodes once, then checks: any other order lets a slash through.
func parseTarget(escaped string) (t target, ok bool) {
	npub, rest, _ := strings.Cut(strings.TrimPrefix(escaped, "/"), "/")
	segment, _, _ := strings.Cut(rest, "/")
	name, nameErr := url.PathUnescape(segment)
	owner, ownerErr := nostr.ParseNpub(npub)
	id := strings.TrimSuffix(name, ".git")
	t = target{owner, identifier(id), name[len(id):] + rest[len(segment):]}
	return t, nameErr == nil && ownerErr == nil && t.identifier.check() == nil
}

func (s *Service) resolve(ctx context.Context, t target) (path ident.Repo, ok bool, err error) {
	ok, err = s.DB.Lookup(ctx, `SELECT path FROM grasp_copies WHERE project = $1 AND owner = $2 AND offline_until = 0`,
		[]any{t.identifier.digest(), t.owner[:]}, &path)
	if ok || err != nil {
		return path, ok && !s.blocked(t.owner), err
	}
	// The web pages link to a repository by its path, which may be a hashed one.
	if path, err = ident.ParseRepo(t.owner.Npub() + "/" + string(t.identifier)); err != nil || !strings.Contains(path.Name(), "~") {
		return "", false, nil //nolint:nilerr // an invalid path names no repository
	}
	ok, err = s.Serves(ctx, path)
	return path, ok, err
}
