package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/git/maintain"
	"packd/internal/server"
)

type maintainCommand struct {
	Path     ident.Repo `arg:"" optional:"" help:"The repository. Default: all of them."`
	Full     bool       `help:"Search all deltas anew and make one pack. Slow, and the smallest."`
	PruneNow bool       `help:"Remove unreachable objects whatever their age, such as a leaked secret."`
	dataFlags
}

func (maintainCommand) Help() string {
	return `The server does this by itself. Run it to index a copied-in repository now, or to be rid of objects.

Examples:

	packd maintain
	packd maintain team/app --prune-now`
}

func (c maintainCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *server.Data) (err error) {
		paths := []ident.Repo{c.Path}
		if c.Path == "" {
			paths, err = d.Host.List(ctx)
		} else {
			err = d.Host.Require(ctx, c.Path)
		}
		if err != nil {
			return err
		}
		var failures error
		for _, path := range paths {
			fmt.Fprintln(os.Stderr, "Maintaining", display.Safe(string(path)))
			if err := d.Maintain(ctx, path, maintain.Options{Full: c.Full, PruneNow: c.PruneNow, Progress: os.Stderr}); err != nil {
				failures = errors.Join(failures, fmt.Errorf("%s: %w", path, err))
			}
			if ctx.Err() != nil {
				break
			}
		}
		return failures
	})
}
