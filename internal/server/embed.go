package server

import (
	"context"
	"net/http"
	"sync"

	githttp "packd/internal/front/http"
)

// Embed is used in place of Run by a program with listeners and logins of its own. It starts the
// background jobs, and returns Git's routes and those that a policy service needs. Call stop before Close.
func (s *Server) Embed(identify githttp.Identify) (handler http.Handler, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	s.warnOfMistakes(ctx, false)
	var running sync.WaitGroup
	for _, job := range s.jobs {
		running.Go(func() { job(ctx) })
	}
	return s.front(&githttp.Git{Host: s.Host, Identify: identify, Next: s.routes.inspection}), func() {
		cancel()
		running.Wait()
	}
}
