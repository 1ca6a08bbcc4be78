package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/datadir/lint"
	"packd/internal/gates/rules"
)

const dataTimeout = 10 * time.Second

// readNames gives up with a note if the data is out of reach, since the file can be judged without it.
func readNames(ctx context.Context, dir string, live *config.Live) lint.Names {
	if cfg := live.Current(); len(cfg.Rules)+len(cfg.Webhooks) == 0 {
		return lint.Names{}
	}
	ctx, cancel := context.WithTimeout(ctx, dataTimeout)
	defer cancel()
	names, err := datadir.ReadNames(ctx, dir, live, observe.NewLogger(os.Stderr, false, slog.LevelWarn))
	if err != nil {
		fmt.Fprintln(os.Stderr, "note: the names of repositories and users were not checked:", display.Safe(err.Error()))
	}
	return names
}

func summarizeConfig(live *config.Live, names lint.Names) {
	cfg, path := live.Current(), display.Safe(live.Source().Path)
	if _, err := os.Stat(live.Source().Path); errors.Is(err, fs.ErrNotExist) {
		fmt.Printf("There is no %s, so the defaults apply.\n", path)
		return
	}
	service := "none"
	if cfg.Policy != nil {
		service = cfg.Policy.URL.String()
	}
	fmt.Printf("%s is valid. Rules: %d. Webhooks: %d. Policy service: %s.\n", path, len(cfg.Rules), len(cfg.Webhooks), service)
	for i := range cfg.Rules {
		printCoverage(rules.Label(cfg.Rules, i), &cfg.Rules[i], names.Repos)
	}
	if len(cfg.Rules) > 0 && names.Repos == nil {
		fmt.Println("No server's data was read. To check the names of repositories and users too, give it with --data.")
	}
}

func printCoverage(label string, rule *config.Rule, existing []ident.Repo) {
	line := func(name, text string) { fmt.Printf("    %-13s %s\n", name+":", display.Safe(text)) }
	if rule.WarnOnly {
		label += " (warns)"
	}
	fmt.Printf("Rule %s\n", display.Safe(label))
	line("repositories", joinOr(rule.Repos, "all")+coveredRepos(rule.Repos, existing))
	line("refs", joinOr(rule.Refs, "all"))
	if len(rule.TrustedRefs) > 0 {
		line("trusted refs", joinOr(rule.TrustedRefs, ""))
	}
	line("checks", joinOr(rules.Checks(rule), "none"))
}

func coveredRepos(patterns config.RepoPatterns, existing []ident.Repo) string {
	const shown = 10
	if existing == nil {
		return ""
	}
	covered := slices.DeleteFunc(slices.Clone(existing), func(path ident.Repo) bool { return !patterns.Match(path) })
	text := fmt.Sprintf(" (%d of %d", len(covered), len(existing))
	if len(covered) > 0 {
		text += ": " + joinOr(covered[:min(len(covered), shown)], "")
	}
	if len(covered) > shown {
		text += ", ..."
	}
	return text + ")"
}

// joinOr lists items with commas, or gives the text for none.
func joinOr[T any](items []T, none string) string {
	if len(items) == 0 {
		return none
	}
	var texts []string
	for _, item := range items {
		texts = append(texts, fmt.Sprint(item))
	}
	return strings.Join(texts, ", ")
}
