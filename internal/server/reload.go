package server

import (
	"context"
	"slices"
	"time"

	"packd/internal/config"
	"packd/internal/datadir/lint"
)

// Reload reads the configuration again. If it is bad or gone, the old one stays.
func (s *Server) Reload() {
	cfg, log := s.Data.Config, s.Data.Log
	before := cfg.Current()
	if err := cfg.Reload(); err != nil {
		log.Error("the configuration was not reloaded; the old one stays", "error", err)
		return
	}
	now := cfg.Current()
	s.Data.Store.SetLimits(now.Limits)
	if tables := before.NeedRestart(now); len(tables) > 0 {
		log.Warn("some changes take effect only after a restart", "tables", tables)
	}
	if len(now.Rules) < len(before.Rules) {
		log.Warn("the new configuration has fewer rules", "before", len(before.Rules), "now", len(now.Rules))
	}
	if now.Policy == nil && before.Policy != nil {
		log.Warn("the new configuration has no policy service")
	}
	s.warnOfMistakes(context.Background(), true)
	log.Info("reloaded the configuration", "file", cfg.Source().Path)
}

// namesTimeout keeps a database that does not answer from holding up later reloads.
const namesTimeout = 10 * time.Second

// warnOfMistakes logs what `packd check` would note. ownUsers is false where an embedding program has the users.
func (s *Server) warnOfMistakes(ctx context.Context, ownUsers bool) {
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	cfg, log := s.Data.Config.Current(), s.Data.Log
	var names lint.Names
	var err error
	if namesRepos(cfg) {
		names.Repos, err = s.Data.RepoPaths(ctx)
	}
	if err == nil && ownUsers && len(cfg.Rules) > 0 {
		names.Users, err = s.Data.UserNames(ctx)
	}
	if err != nil {
		log.Warn("could not compare the configuration with the repositories and users", "error", err)
	}
	for _, warning := range lint.Check(cfg, names) {
		log.Warn("a likely mistake in the configuration", "where", warning.Where, "detail", warning.Text)
	}
}

// namesRepos reports whether listing every repository is worth its cost.
func namesRepos(cfg *config.Config) bool {
	return slices.ContainsFunc(cfg.Rules, func(r config.Rule) bool { return r.Repos != nil }) ||
		slices.ContainsFunc(cfg.Webhooks, func(w config.Webhook) bool { return w.Repos != nil })
}
