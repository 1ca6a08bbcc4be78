package server

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/maintain"
	"packd/internal/grasp"
	"packd/internal/records/database"
	"packd/internal/records/lfs"
	"packd/internal/store/cluster/ledger"
)

func (s *Server) setUpCluster(ctx context.Context) error {
	if s.Cluster == nil {
		return nil
	}
	if err := s.checkNothingLeftBehind(ctx); err != nil {
		return err
	}
	s.AddCheck("primary database", s.Cluster.CheckDatabase)
	s.AddCheck("bucket", s.Cluster.CheckBucket)
	s.Go(s.Cluster.KeepTidy)
	return s.Cluster.ClaimCache()
}

// checkNothingLeftBehind refuses to serve as if a single machine's data and hooks were not there.
func (s *Server) checkNothingLeftBehind(ctx context.Context) error {
	if _, err := os.Stat(filepath.Join(s.Dir, database.FileName)); err == nil {
		if hasUsers, err := s.Accounts.HasUsers(ctx); err != nil || !hasUsers {
			return cmp.Or(err, fmt.Errorf("the cluster is empty, and %s holds a single machine's data: run `packd cluster import %[1]s` first", s.Dir))
		}
	}
	dir := filepath.Join(s.Dir, "hooks")
	if local, _ := os.ReadDir(dir); len(local) == 0 || s.Config.Current().Hooks.Dir != "" {
		return nil
	}
	shared, err := s.Cluster.Settings(ctx, ledger.Everywhere)
	if err == nil && len(shared) == 0 {
		return fmt.Errorf("a cluster does not run the hooks in %s: store them with `packd cluster put hooks/NAME FILE`, or remove them", dir)
	}
	s.Log.Warn("the cluster's server-wide hooks run, not those on this disk", "ignored", dir)
	return err
}

// hooksDir is where the server-wide hooks are unless the configuration says otherwise.
func (s *Server) hooksDir() string {
	if s.Cluster != nil {
		return s.Cluster.HooksDir()
	}
	return filepath.Join(s.Dir, "hooks")
}

// aroundHooks gives the hooks what they need in a cluster.
func (s *Server) aroundHooks(hooks gate.Gate) gate.Gate {
	if s.Cluster == nil {
		return hooks
	}
	return gate.Chain{s.Cluster.SharedHooks(), hooks, s.Cluster.HookRefs()}
}

// nodeURL reaches this very process, where URL may lead to a load balancer.
func (s *Server) nodeURL() string {
	if s.Cluster == nil {
		return s.URL()
	}
	if settings := s.Config.Current().Cluster; settings != nil && settings.NodeURL != "" {
		return string(settings.NodeURL)
	}
	host, port, _ := net.SplitHostPort(string(s.Settings.HTTP))
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host, _ = os.Hostname()
	}
	own := url.URL{Scheme: "http", Host: net.JoinHostPort(host, port), Path: s.Settings.URL.Path()}
	if s.Config.Current().TLS.Enabled() {
		own.Scheme = "https"
	}
	return own.String()
}

// lfsContent is nil on one machine, which keeps it on its disk.
func (d *Data) lfsContent() lfs.Content {
	if d.Cluster == nil {
		return nil
	}
	return d.Cluster.LFS()
}

// newGrasp makes the service, and in a cluster connects it with the other nodes'.
func (s *Server) newGrasp(ctx context.Context, options grasp.Options) (*grasp.Service, error) {
	if s.Cluster == nil {
		return grasp.New(ctx, options)
	}
	peers, err := s.Cluster.Peers(ctx)
	if err != nil {
		return nil, err
	}
	s.OnClose(peers.Close)
	options.Peers, options.NotifyEphemeral = peers, peers.NotifyEphemeral
	service, err := grasp.New(ctx, options)
	s.Go(func(ctx context.Context) { peers.Listen(ctx, service) })
	return service, err
}

// scheduleCache keeps a node's background maintenance to the repositories that it holds anyway.
func (s *Server) scheduleCache(scheduler *maintain.Scheduler) {
	var dirs map[ident.Repo]string // only the sweeper uses it
	scheduler.List = func(context.Context) ([]ident.Repo, error) {
		dirs = s.Cluster.Cached()
		return slices.Collect(maps.Keys(dirs)), nil
	}
	scheduler.Dir = func(path ident.Repo) string { return dirs[path] }
}
