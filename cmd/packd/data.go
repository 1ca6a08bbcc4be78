package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"

	"packd/internal/base/durable"
	"packd/internal/base/observe"
	"packd/internal/config"
	"packd/internal/datadir"
)

// dataFlags are embedded in every command that uses a server's data.
type dataFlags struct {
	Data   string `type:"path" placeholder:"DIR" help:"The data directory, made if needed. Default: $PACKD_DATA, or packd in your data directory."`
	Config string `type:"path" placeholder:"FILE" help:"The configuration. Default: packd.toml in the data directory."`
}

func (f dataFlags) dir() (string, error) {
	if dir := cmp.Or(f.Data, os.Getenv("PACKD_DATA")); dir != "" {
		return dir, nil
	}
	return defaultDataDir()
}

// locate returns the data directory, which may not exist, and its configuration.
func (f dataFlags) locate() (dir string, cfg *config.Live, err error) {
	if dir, err = f.dir(); err != nil {
		return "", nil, err
	}
	cfg, err = config.Open(config.Locate(dir, f.Config))
	return dir, cfg, err
}

// makeDataDir makes the directory if need be, and reports whether it holds no data yet.
func makeDataDir(dir string, cfg *config.Live) (isNew bool, err error) {
	isNew = datadir.IsNew(dir, cfg.Current())
	if err := durable.MkdirAll(durable.OS{}, dir, 0o750); err != nil {
		return false, fmt.Errorf("make the data directory: %w", err)
	}
	return isNew, nil
}

// useExisting is use for a command that would give a false result in a new directory.
func (f dataFlags) useExisting(ctx context.Context, command func(*datadir.Dir) error) error {
	dir, cfg, err := f.locate()
	if err != nil {
		return err
	}
	if cfg.Current().Cluster == nil && datadir.IsNew(dir, cfg.Current()) {
		return fmt.Errorf("%s %w", dir, datadir.ErrNoData)
	}
	return f.use(ctx, command)
}

// use opens the data directory for the length of one command.
func (f dataFlags) use(ctx context.Context, command func(*datadir.Dir) error) error {
	dir, cfg, err := f.locate()
	if err != nil {
		return err
	}
	if err := checkAccount(dir); err != nil {
		return err
	}
	isNew, err := makeDataDir(dir, cfg)
	if err != nil {
		return err
	}
	if isNew {
		note("note: made a new data directory at %s; if your server's is elsewhere, name it with --data or $PACKD_DATA", dir)
	}
	data, err := datadir.Open(ctx, dir, cfg, observe.NewLogger(os.Stderr, false, slog.LevelWarn))
	if err != nil {
		return err
	}
	return errors.Join(command(data), data.Close())
}

func defaultDataDir() (string, error) {
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "packd"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("name the data directory with --data or $PACKD_DATA: %w", err)
	}
	if runtime.GOOS == "darwin" {
		return filepath.Join(home, "Library", "Application Support", "packd"), nil
	}
	return filepath.Join(home, ".local", "share", "packd"), nil
}
