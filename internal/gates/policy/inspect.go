package policy

import (
	"context"
	_ "embed" // the API's description
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/git/metered"
	"packd/internal/git/object"
)

// Route is the path below which inspection is served.
const Route = "/-/inspect/"

//go:embed openapi.json
var openAPI []byte

// endpoint answers one kind of request, or returns an error before it has written anything.
type endpoint func(*session, http.ResponseWriter, *http.Request) error

var endpoints = map[string]endpoint{
	"/is-ancestor":   (*session).isAncestor,
	"/commits":       listOf("commits", (*session).commits),
	"/blobs":         listOf("blobs", (*session).blobs),
	"/changed-paths": listOf("paths", (*session).changedPaths),
	"/objects/{id}":  (*session).object,
	"/size":          (*session).size,
}

// Handler serves the requests below Route. They take no lock that a push holds, and wait for no admission slot.
func (g *Gate) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+Route+"openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(openAPI)
	})
	for path, answer := range endpoints {
		mux.Handle("GET "+Route+"{push}"+path, g.withSession(answer))
	}
	return mux
}

func (g *Gate) withSession(answer endpoint) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		observe.From(r.Context()).Service = "inspect"
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		s, release := g.acquireSession(w, r)
		if s == nil {
			g.fail(w, r, errNoSession)
			return
		}
		defer release()
		if err := answer(s, w, r); err != nil {
			g.fail(w, r, err)
		}
	}
}

var errNoSession = errors.New("the token is wrong, or its push is over")

// badRequest is a fault in the request's parameters.
type badRequest struct{ error }

func (g *Gate) fail(w http.ResponseWriter, r *http.Request, err error) {
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, errNoSession), errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		status = http.StatusUnauthorized
		err = errNoSession
		w.Header().Set("WWW-Authenticate", "Bearer")
	case errors.As(err, new(badRequest)):
		status = http.StatusBadRequest
	case errors.Is(err, object.ErrMissing):
		status = http.StatusNotFound
	case errors.As(err, new(*limits.Error)):
		status = http.StatusUnprocessableEntity
	default:
		g.Log.Error("inspection failed", "path", r.URL.Path, "error", err)
		err = errors.New("the server failed; its log says why")
	}
	writeJSON(w, status, map[string]string{"error": err.Error()})
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the service has gone
}

func (s *session) parseID(name, text string) (object.ID, error) {
	id, err := s.view.Format().Parse(text)
	if err != nil {
		return id, badRequest{fmt.Errorf("%s: %w", name, err)}
	}
	return id, nil
}

// isAncestor peels tags. The zero id, trees and blobs have no ancestry.
func (s *session) isAncestor(w http.ResponseWriter, r *http.Request) (err error) {
	var ids [2]object.ID
	related := true
	for i, name := range []string{"ancestor", "descendant"} {
		var kind object.Type
		if ids[i], err = s.parseID(name, r.URL.Query().Get(name)); err == nil && !ids[i].IsZero() {
			ids[i], kind, err = s.view.Peel(ids[i])
		}
		if err != nil {
			return err
		}
		related = related && kind == object.TypeCommit
	}
	if related {
		ctx, release := throttle.WithScope(s.ctx)
		defer release()
		if related, err = s.view.IsAncestor(ctx, ids[0], ids[1]); err != nil {
			return err
		}
	}
	writeJSON(w, http.StatusOK, map[string]bool{"is_ancestor": related})
	return nil
}

func (s *session) object(w http.ResponseWriter, r *http.Request) error {
	id, err := s.parseID("id", r.PathValue("id"))
	if err != nil {
		return err
	}
	kind, size, err := s.view.Stat(id)
	if err != nil {
		return err
	}
	content := io.ReadCloser(http.NoBody)
	if r.Method != http.MethodHead {
		ctx, release := throttle.WithScope(s.ctx)
		defer release()
		if content, err = metered.New(ctx, s.view.Objects(), s.view.Repo().Limits()).Open(id); err != nil {
			return err
		}
	}
	defer content.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
	w.Header().Set("Git-Object-Type", kind.String())
	// A body that ends short of its length tells the service of any failure.
	for err == nil && s.ctx.Err() == nil {
		_, err = io.CopyN(w, content, 32<<10)
	}
	return nil
}

func (s *session) size(w http.ResponseWriter, _ *http.Request) error {
	writeJSON(w, http.StatusOK, struct {
		Bytes      limits.Bytes `json:"bytes"`
		Objects    int          `json:"objects"`
		Repository limits.Bytes `json:"repository_bytes"`
	}{s.bytes, s.objects, s.view.Size()})
	return nil
}
