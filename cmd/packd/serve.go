package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"packd/internal/base/heapfloor"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/config"
	"packd/internal/server"
)

type serveCommand struct {
	HTTP    config.Addr      `placeholder:"ADDR" help:"Listen for HTTP here. Default: 127.0.0.1:8418."`
	SSH     config.Addr      `placeholder:"ADDR" help:"Listen for SSH here."`
	Git     config.Addr      `placeholder:"ADDR" help:"Listen for git:// here."`
	Metrics config.Addr      `placeholder:"ADDR" help:"Serve /metrics and /healthz here, with no login."`
	URL     config.PublicURL `placeholder:"PUBLIC_URL" help:"The URL that clients use, with any path prefix."`
	Grasp   bool             `help:"Also be a GRASP server: a Nostr relay whose events authorise pushes."`
	dataFlags
}

func (serveCommand) Help() string {
	return `The first run makes an admin and prints a git push command. SIGHUP reads the configuration again; SIGTERM lets running requests finish.

Examples:

	packd serve
	packd serve --http :8418 --ssh :2222 --url https://git.example.org`
}

// actAsOwner does nothing: a server keeps the account that started it, whose ports, keys and hooks it needs.
func (serveCommand) actAsOwner() error { return nil }

func (c serveCommand) Run(ctx context.Context) (err error) {
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a log reader that leaves must not end the server

	dir, cfg, err := c.locate()
	if err != nil {
		return err
	}
	isNew, err := makeDataDir(dir, cfg)
	if err != nil {
		return err
	}
	tuneCollector(cfg.Current().Limits.Memory)
	logging := cfg.Current().Log
	log := observe.NewLogger(os.Stderr, logging.Format == config.LogJSON, slog.Level(logging.Level))
	if isNew {
		log.Info("made a new data directory", "dir", dir)
	}
	if o := ownerOf(dir); hasDatabase(dir) && o.isOther() && (os.Geteuid() == 0 || !shareFiles(dir)) {
		log.Warn("the data belongs to another account, which may be unable to change this server's files", "owner", o.String(), "file", o.file)
	}
	s, err := server.New(ctx, server.Options{
		Dir: dir, Config: cfg, Settings: c.over(cfg.Current().Server), Grasp: c.Grasp, Welcome: os.Stdout, Log: log,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	go func() {
		for range reload {
			s.Reload()
		}
	}()
	return s.Run(ctx)
}

// tuneCollector leaves alone what the environment sets.
func tuneCollector(memory limits.Bytes) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(memory))
	}
	if os.Getenv("GOGC") == "" {
		heapfloor.Keep(min(32*limits.MiB, memory/8))
	}
}

func (c serveCommand) over(file config.Server) config.Server {
	file.HTTP, file.SSH, file.Git = cmp.Or(c.HTTP, file.HTTP), cmp.Or(c.SSH, file.SSH), cmp.Or(c.Git, file.Git)
	file.Metrics, file.URL = cmp.Or(c.Metrics, file.Metrics), cmp.Or(c.URL, file.URL)
	return file
}
