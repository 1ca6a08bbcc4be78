package main

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/datadir"
	"packd/internal/records/catalog"
)

type repoRemoveCommand struct {
	Path    ident.Repo `arg:"" help:"The repository."`
	Now     bool       `help:"Delete it for good. If it is removed already, delete what is kept of it."`
	Removed bool       `help:"Delete for good only what was removed from this path earlier."`
	dataFlags
}

func (repoRemoveCommand) Help() string {
	return `The path is free at once. The repository and its records are kept for maintenance.keep_removed, 7 days by default.

Examples:

	packd repo remove team/app
	packd repo list --removed
	packd repo undelete team/app
	packd repo remove team/app --now`
}

func (c repoRemoveCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		if c.Removed {
			return d.DeleteKept(ctx, c.Path)
		}
		if c.Now {
			stillKept, err := d.DeleteRepo(ctx, c.Path)
			if err == nil && stillKept > 0 {
				note("note: %d earlier %s can still come back; --removed deletes that too", stillKept, c.Path)
			}
			return err
		}
		kept, err := d.RemoveRepo(ctx, c.Path)
		if err == nil && !kept.Expires.IsZero() {
			note("Removed %s. `packd repo undelete` can bring it back until %s.", kept.Path, date(kept.Expires))
		}
		return err
	})
}

func listRemoved(ctx context.Context, d *datadir.Dir, flags listFlags) error {
	removed, err := d.KeptRepos(ctx, catalog.Removed)
	if err != nil {
		return err
	}
	missing, err := d.KeptRepos(ctx, catalog.Missing)
	if err != nil {
		return err
	}
	for _, r := range missing {
		note("note: the directory of an earlier %s is gone; `packd repo adopt` can attach its records until %s", r.Path, date(r.Expires))
	}
	return printListing(flags, removed, []string{"PATH", "REMOVED", "EXPIRES"}, func(r datadir.Kept) []string {
		return []string{string(r.Path), date(r.Removed), date(r.Expires)}
	})
}

type repoUndeleteCommand struct {
	Path ident.Repo `arg:"" help:"The path that it had. Of several, the one that was removed last comes back."`
	dataFlags
}

func (c repoUndeleteCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error { return d.UndeleteRepo(ctx, c.Path) })
}

type repoAdoptCommand struct {
	Path ident.Repo `arg:"" help:"The repository."`
	dataFlags
}

func (repoAdoptCommand) Help() string {
	return `A directory that is put in the place of another is a new, private repository. This gives it the other's settings, grants, LFS content, locks, changes and push log, beside its own.`
}

func (c repoAdoptCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		adopted, err := d.Adopt(ctx, c.Path)
		if err != nil {
			return err
		}
		note("%s has adopted the records of the repository that was there before.", c.Path)
		for _, count := range adopted.Records {
			note("  %s: %d", count.Noun, count.Rows)
		}
		if adopted.Settings.Public {
			note("That one was public, so now this one is.")
		}
		return nil
	})
}
