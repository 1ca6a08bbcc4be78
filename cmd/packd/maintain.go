package main

import (
	"context"
	"os"

	"packd/internal/base/ident"
	"packd/internal/datadir"
	"packd/internal/git/maintain"
)

type maintainCommand struct {
	Path     ident.Repo `arg:"" optional:"" help:"The repository. Default: all of them."`
	Full     bool       `help:"Search all deltas anew and make one pack. Slow, and the smallest."`
	PruneNow bool       `help:"Remove unreachable objects whatever their age, such as a leaked secret."`
	PruneLFS bool       `name:"prune-lfs" help:"Also remove LFS content that nothing points to."`
	dataFlags
}

func (maintainCommand) Help() string {
	return `The server does this by itself. Run it to index a copied-in repository now, or to be rid of objects.

Examples:

	packd maintain
	packd maintain team/app --prune-now --prune-lfs`
}

func (c maintainCommand) Run(ctx context.Context) error {
	options := datadir.MaintainOptions{
		Options:  maintain.Options{Full: c.Full, PruneNow: c.PruneNow, Progress: os.Stderr},
		PruneLFS: c.PruneLFS,
	}
	return c.use(ctx, func(d *datadir.Dir) error {
		if c.Path == "" {
			return d.MaintainAll(ctx, options)
		}
		return d.Maintain(ctx, c.Path, options)
	})
}
