package server

import (
	"context"
	"errors"
	"strings"
	"time"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/front/web"
	"packd/internal/git/gate"
	"packd/internal/grasp"
)

// grasp returns nil unless GRASP is on.
func (b *builder) grasp(ctx context.Context, gates gate.Gate) (*grasp.Service, error) {
	if !b.Grasp && !b.Config.Current().Grasp.Enabled {
		return nil, nil
	}
	if b.Settings.URL == "" && (b.Settings.HTTP == "" || strings.HasSuffix(string(b.Settings.HTTP), ":0")) {
		return nil, errors.New("GRASP needs the URL that clients use: give --url, such as https://git.example.org")
	}
	peers, err := b.data.Store.Peers(ctx)
	if err != nil {
		return nil, err
	}
	if peers != nil {
		b.closers = append(b.closers, peers.Close)
	}
	now := b.Now
	if now == nil {
		now = time.Now
	}
	service, err := grasp.New(grasp.Options{
		URL: config.PublicURL(b.addresses.url()), DB: b.data.DB, Repos: b.data.Store, Gates: gates, Peers: peers, Log: b.Log, Now: now,
		Settings: func() *config.Grasp { return &b.Config.Current().Grasp },
	})
	if err != nil {
		return nil, err
	}
	b.every(grasp.SweepInterval, "finish the GRASP sweep", service.Sweep)
	b.jobs = append(b.jobs, func(ctx context.Context) {
		if peers != nil {
			peers.Listen(ctx, service)
		}
		<-ctx.Done()
		service.Close() // the HTTP server does not end connections that it has handed over
	})
	return service, nil
}

// about gives the pages what a repository's announcement says, and nil for an ordinary repository.
func about(relay *grasp.Service) func(context.Context, ident.Repo) (*web.About, error) {
	return func(ctx context.Context, path ident.Repo) (*web.About, error) {
		if relay == nil || !path.IsNostr() {
			return nil, nil
		}
		d, err := relay.Describe(ctx, path)
		if d == nil {
			return nil, err
		}
		return describe(d), nil
	}
}

func describe(d *grasp.Description) *web.About {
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
	return about
}
