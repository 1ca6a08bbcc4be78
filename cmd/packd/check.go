package main

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/datadir"
	"packd/internal/datadir/lint"
	"packd/internal/gates/rules"
)

type checkCommand struct {
	Path ident.Repo `arg:"" optional:"" help:"Also try the rules on this repository's existing history."`
	listFlags
}

func (checkCommand) Help() string {
	return `Shows what each rule covers and which repositories have hooks, and notes likely mistakes on standard error. The exit status is 1 if the file is bad, or if the history breaks a rule that does more than warn.

Examples:

	packd check
	packd check team/app --config new-rules.toml`
}

func (c *checkCommand) Run(ctx context.Context) error {
	dir, live, err := c.locate()
	if err != nil {
		return err
	}
	names := readNames(ctx, dir, live)
	own := readHooks(ctx, dir, live)
	warnings := append(lint.Check(live.Current(), names), hookWarnings(own)...)
	for _, warning := range warnings {
		fmt.Fprintf(os.Stderr, "note: %s: %s\n", display.Safe(warning.Where), display.Safe(warning.Text))
	}
	if !c.JSON {
		summarizeConfig(live, names)
		printHooks(own)
	}
	if !c.JSON && len(warnings) > 0 {
		fmt.Printf("Likely mistakes: %d. See the notes.\n", len(warnings))
	}
	if c.Path == "" && c.JSON {
		return c.report(nil)
	}
	if c.Path == "" {
		return nil
	}
	return c.useExisting(ctx, func(d *datadir.Dir) error {
		found, err := d.CheckHistory(ctx, c.Path)
		if err != nil {
			return err
		}
		return c.report(found)
	})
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
