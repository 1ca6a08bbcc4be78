package datadir

import (
	"context"
	"errors"
	"log/slog"

	"packd/internal/config"
	"packd/internal/gates/hooks"
	"packd/internal/store"
	"packd/internal/store/disk"
)

// ReadHooks lists the repositories that have hooks of their own. Like ReadNames, it creates and upgrades nothing.
func ReadHooks(ctx context.Context, path string, cfg *config.Live, log *slog.Logger) (_ []store.RepoHooks, err error) {
	settings := cfg.Current().Cluster
	if settings == nil {
		if isMissing(disk.Layout(path).Root()) {
			return nil, nil
		}
		return disk.Layout(path).OwnHooks(ctx)
	}
	exists, err := hasCurrentDatabase(ctx, path, settings)
	if err != nil || !exists {
		return nil, err
	}
	d, err := Open(ctx, path, cfg, log)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	return d.Store.OwnHooks(ctx)
}

// LogForeignHooks warns of the hooks that repositories have brought from other servers.
func (d *Dir) LogForeignHooks(ctx context.Context) {
	all, err := d.Store.OwnHooks(ctx)
	if err != nil && ctx.Err() == nil {
		d.Log.Warn("could not look for foreign hooks", "error", err)
	}
	for _, r := range all {
		for _, text := range hooks.Warnings(r.Hooks, r.CopiedIn) {
			d.Log.Warn(hooks.ForeignWarning, "repo", r.Path, "detail", text)
		}
	}
}
