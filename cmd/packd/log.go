package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/gates/pushlog"
)

type logCommand struct {
	Path    ident.Repo    `arg:"" optional:"" help:"Show only this repository's pushes."`
	User    config.Pusher `placeholder:"NAME" help:"Show only this user's pushes."`
	Refused bool          `help:"Show only pushes of which some ref was refused."`
	Limit   int           `short:"n" default:"50" help:"Show at most this many."`
	listFlags
}

func (logCommand) Help() string {
	return `Examples:

	packd log
	packd log team/app --refused -n 10
	packd log --user alice --json`
}

func (c *logCommand) Run(ctx context.Context) error {
	if c.Limit <= 0 {
		return errors.New("--limit must be above zero")
	}
	return c.use(ctx, func(d *datadir.Dir) error {
		entries, err := d.Pushes(ctx, pushlog.Query{Path: c.Path, User: ident.User(c.User), Refused: c.Refused, Limit: c.Limit})
		if err != nil {
			return err
		}
		if c.JSON {
			return printListing(c.listFlags, entries, nil, nil)
		}
		for _, entry := range entries {
			if _, err := fmt.Print(formatEntry(entry)); err != nil {
				return err
			}
		}
		return nil
	})
}

func formatEntry(e pushlog.Entry) string {
	lines := []string{fmt.Sprintf("%s  %s  %s by %s over %s, %s  (push %s)",
		e.Time.Local().Format("2006-01-02 15:04:05"), e.Repo, e.Verdict, cmp.Or(e.User, "anonymous"), e.Protocol, e.Bytes, e.ID)}
	for _, ref := range e.Refs {
		lines = append(lines, "    "+formatLoggedRef(ref))
	}
	if e.MoreRefs > 0 {
		lines = append(lines, fmt.Sprintf("    and %d more refs", e.MoreRefs))
	}
	if c := e.Certificate; c != nil {
		validity := map[bool]string{true: "valid", false: "invalid"}[c.Valid]
		lines = append(lines, strings.TrimRight(fmt.Sprintf("    %s certificate %s  %s %s", validity, c.ID.Short(), c.Key, c.Signer), " "))
	}
	for i, line := range lines {
		lines[i] = display.Safe(line) + "\n"
	}
	return strings.Join(lines, "")
}

func formatLoggedRef(ref pushlog.Ref) string {
	move := ref.Old.Short() + ".." + ref.New.Short()
	if ref.New.IsZero() {
		move = "delete " + ref.Old.Short()
	} else if ref.Old.IsZero() {
		move = "create " + ref.New.Short()
	}
	line := fmt.Sprintf("%-8s  %s  %s", ref.Verdict, ref.Name, move)
	if note := cmp.Or(ref.Reason, string(ref.Requested)); note != "" {
		line += "  (" + note + ")"
	}
	return line
}
