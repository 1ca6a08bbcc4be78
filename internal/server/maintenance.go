package server

import (
	"context"
	"path/filepath"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/git/maintain"
	"packd/internal/git/repo"
)

func (d *Data) reposDir() string { return filepath.Join(d.Dir, "repos") }

func (d *Data) repoDir(path ident.Repo) string { return d.reposDir() + "/" + string(path) + ".git" }

// Maintain repacks, prunes and indexes one repository, with the configured grace period.
func (d *Data) Maintain(ctx context.Context, path ident.Repo, options maintain.Options) error {
	options.Grace = d.Config.Current().Maintenance.PruneGrace
	if d.Cluster != nil {
		return d.Cluster.Maintain(ctx, path, options)
	}
	r, err := d.Host.OpenUnchecked(ctx, path)
	if err != nil {
		return err
	}
	defer r.Close()
	options.Borrowers = func(ctx context.Context) ([]string, error) {
		paths, err := d.Host.List(ctx)
		dirs := make([]string, len(paths))
		for i, other := range paths {
			dirs[i] = d.repoDir(other)
		}
		return maintain.BorrowersOf(r.Dir(), dirs), err
	}
	return maintain.Run(ctx, r.Repo, options)
}

// notePush is the repositories' OnCommit hook.
func (d *Data) notePush(r *repo.Repo) {
	if d.Cluster != nil {
		d.scheduler.CountPush(d.Cluster.PathOf(r.Dir()))
	} else if path, ok := strings.CutPrefix(r.Dir(), d.reposDir()+"/"); ok {
		d.scheduler.CountPush(ident.Repo(strings.TrimSuffix(path, ".git")))
	}
}

func (s *Server) setUpMaintenance(context.Context) error {
	scheduler := &s.scheduler
	scheduler.List, scheduler.Dir, scheduler.Maintain, scheduler.Log = s.Host.List, s.repoDir, s.Maintain, s.Log
	scheduler.Enabled = func() bool { return s.Config.Current().Maintenance.Background }
	scheduler.Busy = func() bool { return s.Host.Expensive.Running() > 0 }
	if s.Cluster != nil {
		s.scheduleCache(scheduler)
	}
	s.Go(scheduler.Run)
	return nil
}
