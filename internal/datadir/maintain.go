package datadir

import (
	"context"
	"errors"
	"fmt"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/git/maintain"
)

// Maintain repacks, prunes and indexes one repository. Unreachable objects get the configured grace period.
func (d *Dir) Maintain(ctx context.Context, path ident.Repo, options maintain.Options) error {
	e, err := d.find(ctx, path)
	if err != nil {
		return err
	}
	options.Grace = d.Config.Current().Maintenance.PruneGrace
	if options.Progress != nil {
		fmt.Fprintln(options.Progress, "Maintaining", display.Safe(string(e.Path)))
	}
	if err := d.Store.Maintain(ctx, e, options); err != nil {
		return fmt.Errorf("%s: %w", e.Path, err)
	}
	return nil
}

// MaintainAll deletes the repositories that have expired, and maintains all others. One failure does not stop the rest.
func (d *Dir) MaintainAll(ctx context.Context, options maintain.Options) error {
	entries, err := d.Store.List(ctx)
	if err != nil {
		return err
	}
	failures := d.DeleteExpired(ctx)
	for _, e := range entries {
		failures = errors.Join(failures, d.Maintain(ctx, e.Path, options))
		if ctx.Err() != nil {
			break
		}
	}
	return failures
}
