package server

import (
	"cmp"
	"context"
	"path/filepath"

	"packd/internal/gate/hooks"
)

func (s *Server) setUpHooks(context.Context) error {
	s.AddGate(hooks.Gate{Server: func() hooks.Server {
		settings := s.Config.Current().Hooks
		return hooks.Server{
			Dir:     cmp.Or(string(settings.Dir), filepath.Join(s.Dir, "hooks")),
			Timeout: settings.Timeout,
			Env:     settings.Env,
			Log:     s.Log,
		}
	}})
	return nil
}
