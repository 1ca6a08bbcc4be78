package datadir

import (
	"context"
	"errors"
	"fmt"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/git/maintain"
)

// MaintainOptions says what Maintain does.
type MaintainOptions struct {
	maintain.Options
	PruneLFS bool // even if the configuration does not ask for it
}

// Maintain repacks, prunes and indexes one repository. Unreachable objects get the configured grace period.
func (d *Dir) Maintain(ctx context.Context, path ident.Repo, options MaintainOptions) error {
	e, err := d.find(ctx, path)
	if err != nil {
		return err
	}
	settings := d.Config.Current().Maintenance
	options.Grace = settings.PruneGrace
	if options.Progress != nil {
		fmt.Fprintln(options.Progress, "Maintaining", display.Safe(string(e.Path)))
	}
	err = d.Store.Maintain(ctx, e, options.Options)
	if err == nil && !options.Quick && (options.PruneLFS || settings.PruneLFS) {
		err = d.pruneLFS(ctx, e, options.Options)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", e.Path, err)
	}
	return nil
}

// MaintainAll deletes the repositories that have expired, and maintains all others. One failure does not stop the rest.
func (d *Dir) MaintainAll(ctx context.Context, options MaintainOptions) error {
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
