package server

import (
	"context"
	"net/http"
	"strings"
	"sync"

	githttp "packd/internal/front/http"
)

// Embed is used in place of Run by a program with listeners and logins of its own. It starts the
// background work, until Close, and returns Git's routes and those that a policy service needs.
func (s *Server) Embed(identify githttp.Identify) http.Handler {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, job := range s.background {
		running.Go(func() { job(ctx) })
	}
	s.OnClose(func() error {
		stop()
		running.Wait()
		return nil
	})
	inspection := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/-/inspect/") {
			s.Mux.ServeHTTP(w, r)
		} else {
			http.NotFound(w, r)
		}
	})
	return s.front(&githttp.Git{Host: s.Host, Identify: identify, Next: inspection})
}
