package server

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/front/web"
	"packd/internal/git/gate"
	"packd/internal/grasp"
)

func (s *Server) setUpGrasp(ctx context.Context) error {
	if !s.Grasp && !s.Config.Current().Grasp.Enabled {
		return nil
	}
	if s.Settings.URL == "" && (s.Settings.HTTP == "" || strings.HasSuffix(string(s.Settings.HTTP), ":0")) {
		return errors.New("GRASP needs the URL that clients use: give --url, such as https://git.example.org")
	}
	_, err := s.AddGrasp(ctx, time.Now)
	return err
}

// AddGrasp makes the server a GRASP server whose timers follow the given clock.
func (s *Server) AddGrasp(ctx context.Context, now func() time.Time) (*grasp.Service, error) {
	service, err := s.newGrasp(ctx, grasp.Options{
		URL: config.PublicURL(s.URL()), DB: s.DB, Host: s.Host, Log: s.Log, Now: now,
		Settings: func() *config.Grasp { return &s.Config.Current().Grasp },
	})
	if err != nil {
		return nil, err
	}
	s.nostr, s.Host.NostrRepos = service, service.Serves
	s.Host.Gates = slices.Insert(s.Host.Gates, 0, gate.Gate(service)) // it names the pusher for the others
	s.Wrap(service.Wrap)
	s.Go(func(ctx context.Context) {
		defer service.Close() // the HTTP server does not end connections that it has handed over
		service.Run(ctx)
	})
	return service, nil
}

// about gives the pages what a repository's announcement says, and nil for an ordinary repository.
func (s *Server) about(ctx context.Context, path ident.Repo) (*web.About, error) {
	if s.nostr == nil || !path.IsNostr() {
		return nil, nil
	}
	d, err := s.nostr.Describe(ctx, path)
	if d == nil {
		return nil, err
	}
	about := &web.About{
		Name: d.Name, Description: d.Text,
		Clone:    []string{"git clone " + d.NostrURL, "git clone " + d.HTTPURL},
		PushHelp: []string{"# as a maintainer, with ngit installed", "git push " + d.NostrURL + " HEAD"},
		Links: []web.Link{
			{Text: "Issues and pull requests on gitworkshop.dev", URL: "https://gitworkshop.dev/" + strings.TrimPrefix(d.NostrURL, "nostr://")},
			{Text: "ngit, a Nostr client for Git", URL: "https://ngit.dev"},
		},
	}
	for _, key := range d.Maintainers {
		about.Maintainers = append(about.Maintainers, key.Npub())
	}
	return about, nil
}
