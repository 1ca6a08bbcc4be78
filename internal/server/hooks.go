package server

import (
	"cmp"
	"context"

	"packd/internal/gates/hooks"
)

func (s *Server) setUpHooks(context.Context) error {
	s.AddGate(s.aroundHooks(hooks.Gate{Server: func() hooks.Server {
		settings := s.Config.Current().Hooks
		return hooks.Server{
			Dir:     cmp.Or(string(settings.Dir), s.hooksDir()),
			Timeout: settings.Timeout,
			Env:     settings.Env,
			Log:     s.Log,
		}
	}}))
	return nil
}
