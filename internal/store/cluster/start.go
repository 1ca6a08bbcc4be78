package cluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"packd/internal/records/database"
	"packd/internal/store"
	"packd/internal/store/cluster/ledger"
)

// Start implements store.Store. It makes this process the one that keeps the cache between runs, unless another does.
func (n *Node) Start(ctx context.Context, opts store.StartOptions) (store.Service, error) {
	if err := n.checkNoLocalData(ctx, opts); err != nil {
		return store.Service{}, err
	}
	if err := n.cache.claim(); err != nil {
		return store.Service{}, fmt.Errorf("open the cache: %w", err)
	}
	writable := func(context.Context) error { return unix.Access(n.dir, unix.R_OK|unix.W_OK|unix.X_OK) }
	return store.Service{Sweep: n.tidy, SweepInterval: tidyInterval, Checks: []store.Check{
		{Name: "primary database", Run: n.ledger.Check}, {Name: "bucket", Run: n.bucket.Check}, {Name: "repositories", Run: writable},
	}}, nil
}

// checkNoLocalData refuses to serve as if a single machine's data and hooks were not there.
func (n *Node) checkNoLocalData(ctx context.Context, opts store.StartOptions) error {
	if _, err := os.Stat(filepath.Join(n.dir, database.FileName)); err == nil && !opts.HasUsers {
		return fmt.Errorf("the cluster is empty, and %s holds a single machine's data: run `packd cluster import %[1]s` first", n.dir)
	}
	dir := filepath.Join(n.dir, "hooks")
	if local, _ := os.ReadDir(dir); len(local) == 0 || opts.HooksDirIsSet {
		return nil
	}
	shared, err := n.Settings(ctx, ledger.Everywhere)
	if err != nil {
		return err
	}
	if len(shared) == 0 {
		return fmt.Errorf("a cluster does not run the hooks in %s: store them with `packd cluster put hooks/NAME FILE`, or remove them", dir)
	}
	n.log.Warn("the cluster's server-wide hooks run, not those on this disk", "ignored", dir)
	return nil
}
