package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/gates/rules"
)

type checkCommand struct {
	Path ident.Repo `arg:"" optional:"" help:"Also try the rules on this repository's existing history."`
	listFlags
}

func (checkCommand) Help() string {
	return `The exit status is 1 if the file is bad, or if the history breaks a rule that does more than warn.

Examples:

	packd check
	packd check team/app --config new-rules.toml`
}

func (c *checkCommand) Run(ctx context.Context) error {
	_, live, err := c.load()
	if err != nil {
		return err
	}
	summarizeConfig(live, c.JSON)
	if c.Path == "" && c.JSON {
		return c.report(nil)
	}
	if c.Path == "" {
		return nil
	}
	return c.use(ctx, func(d *datadir.Dir) error {
		found, err := d.CheckHistory(ctx, c.Path)
		if err != nil {
			return err
		}
		return c.report(found)
	})
}

func summarizeConfig(live *config.Live, quiet bool) {
	cfg, path := live.Current(), display.Safe(live.Source().Path)
	for i := range cfg.Rules {
		for _, doubt := range rules.Doubts(&cfg.Rules[i]) {
			fmt.Fprintf(os.Stderr, "note: rule %s: %s\n", display.Safe(rules.Label(cfg.Rules, i)), doubt)
		}
	}
	service := "none"
	if cfg.Policy != nil {
		service = cfg.Policy.URL.String()
	}
	switch _, err := os.Stat(live.Source().Path); {
	case quiet:
	case errors.Is(err, fs.ErrNotExist):
		fmt.Printf("There is no %s, so the defaults apply.\n", path)
	default:
		fmt.Printf("%s is valid. Rules: %d. Webhooks: %d. Policy service: %s.\n", path, len(cfg.Rules), len(cfg.Webhooks), service)
	}
}

func (c *checkCommand) report(found []rules.Violation) error {
	if len(found) == 0 && !c.JSON {
		_, err := fmt.Printf("The history of %s breaks no rule.\n", c.Path)
		return err
	}
	var broken error
	for _, v := range found {
		if !v.WarnOnly {
			broken = fmt.Errorf("the history of %s breaks the rules: it may stay where it is, but could not be pushed anew", c.Path)
			break
		}
	}
	return cmp.Or(printListing(c.listFlags, found, []string{"RULE", "CHECK", "OBJECT", "DETAIL"}, func(v rules.Violation) []string {
		if v.WarnOnly {
			v.Rule += " (warns)"
		}
		return []string{v.Rule, v.Check, v.Type + " " + v.Object.Short(), v.Detail}
	}), broken)
}
