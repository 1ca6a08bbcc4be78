package server

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"

	"packd/internal/base/observe"
	"packd/internal/config"
	"packd/internal/git/maintain"
	"packd/internal/git/repo"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/records/database"
	"packd/internal/store/cluster"
)

// Data is an open data directory: what the server and every command work on.
type Data struct {
	Dir      string // absolute
	Config   *config.Live
	Log      *slog.Logger
	Observer *observe.Observer
	DB       *database.DB
	Accounts *account.Store
	Host     *host.Host
	Cluster  *cluster.Node // nil on one machine

	scheduler maintain.Scheduler
	checks    []healthCheck
	closers   []func() error
}

// OpenData opens an existing directory. Close it.
func OpenData(ctx context.Context, dir string, cfg *config.Live, log *slog.Logger) (*Data, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	d := &Data{Dir: dir, Config: cfg, Log: log, Observer: observe.New(log)}
	if err := d.open(ctx); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Data) open(ctx context.Context) (err error) {
	options := host.Options{Dir: d.Dir, Observer: d.Observer, Repo: repo.Options{Limits: d.Config.Current().Limits, OnCommit: d.notePush}}
	if err := d.openStorage(ctx, &options); err != nil {
		return err
	}
	d.AddCheck("database", func(ctx context.Context) error {
		return d.DB.QueryRowContext(ctx, `SELECT count(*) FROM schema_versions`).Scan(new(int))
	})
	if d.Accounts, err = account.Open(ctx, d.DB); err != nil {
		return err
	}
	options.Accounts = d.Accounts
	if d.Host, err = host.New(ctx, options); err != nil {
		return err
	}
	d.OnClose(func() error {
		d.Host.Close()
		return nil
	})
	for _, follow := range followers {
		d.Host.Followers = append(d.Host.Followers, follow(d))
	}
	return nil
}

// OnClose adds something to undo. Close works from the last added to the first.
func (d *Data) OnClose(undo func() error) { d.closers = append(d.closers, undo) }

// Close releases everything.
func (d *Data) Close() (err error) {
	for _, undo := range slices.Backward(d.closers) {
		err = errors.Join(err, undo())
	}
	d.closers = nil
	return err
}
