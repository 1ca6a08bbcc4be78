package server

import (
	"context"
	"net"

	"packd/internal/front/web"
)

func (s *Server) setUpPages(ctx context.Context) (err error) {
	options := web.Options{Host: s.Host, DB: s.DB, About: s.about, Ports: func() (ssh, git string) {
		_, ssh, _ = net.SplitHostPort(string(s.Settings.SSH))
		_, git, _ = net.SplitHostPort(string(s.Settings.Git))
		return ssh, git
	}}
	if options.LFS, err = s.LFS(ctx); err != nil {
		return err
	}
	if options.Pushes, err = s.PushLog(ctx); err != nil {
		return err
	}
	site, err := web.New(ctx, options)
	if err == nil {
		s.Mux.Handle("/", site)
	}
	return err
}
