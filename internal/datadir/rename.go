package datadir

import (
	"context"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/gates/rules"
)

// CoverageChange is a rule or a webhook that a rename makes start or stop applying.
type CoverageChange struct {
	Subject string // such as `rule 2` or `webhook 1 (https://ci.example.org)`
	Applies bool   // at the new path
}

// RenameRepo moves a repository with all its records. Its old path redirects.
func (d *Dir) RenameRepo(ctx context.Context, from, to ident.Repo) ([]CoverageChange, error) {
	if err := to.CheckNew(); err != nil {
		return nil, err
	}
	e, err := d.findManaged(ctx, from)
	if err != nil {
		return nil, err
	}
	if err := d.Store.Rename(ctx, e, to); err != nil {
		return nil, err
	}
	return coverageChanges(d.Config.Current(), e.Path, to), nil
}

func coverageChanges(cfg *config.Config, from, to ident.Repo) (changes []CoverageChange) {
	compare := func(patterns config.RepoPatterns, subject string) {
		if patterns.Match(from) != patterns.Match(to) {
			changes = append(changes, CoverageChange{subject, patterns.Match(to)})
		}
	}
	for i, rule := range cfg.Rules {
		compare(rule.Repos, "rule "+rules.Label(cfg.Rules, i))
	}
	for i, hook := range cfg.Webhooks {
		compare(hook.Repos, fmt.Sprintf("webhook %d (%s)", i+1, hook.URL))
	}
	return changes
}
