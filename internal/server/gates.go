package server

import (
	"context"
	"time"

	"packd/internal/base/ident"
	"packd/internal/gates/changes"
	"packd/internal/gates/messages"
	"packd/internal/gates/policy"
	"packd/internal/gates/pushlog"
	"packd/internal/gates/rules"
	"packd/internal/gates/webhook"
	"packd/internal/git/repo"
	"packd/internal/host"
	"packd/internal/records/database"
)

const prunePushLogEvery = time.Hour

// PushLog opens the log of push attempts.
func (d *Data) PushLog(ctx context.Context) (*pushlog.Log, error) {
	return pushlog.Open(ctx, d.DB, d.Log)
}

// RuleSources returns what rules need to know beyond a repository.
func (d *Data) RuleSources() rules.Sources {
	return rules.Sources{Keys: d.Accounts.Keyring, MissingLFS: d.missingLFS()}
}

// Look calls use with a snapshot of a repository, asking nobody's permission.
func (d *Data) Look(ctx context.Context, path ident.Repo, use func(*repo.Snapshot) error) error {
	r, err := d.Host.OpenUnchecked(ctx, path)
	if err != nil {
		return err
	}
	defer r.Close()
	view, err := r.Snapshot()
	if err != nil {
		return err
	}
	defer view.Close()
	return use(view)
}

func (s *Server) setUpChanges(ctx context.Context) error {
	g, err := changes.Open(ctx, s.DB, s.Accounts, s.Log)
	s.AddGate(g)
	return err
}

func (s *Server) setUpRules(context.Context) error {
	s.AddGate(&rules.Gate{Sources: s.RuleSources(), Config: s.Config, Log: s.Log})
	return nil
}

func (s *Server) setUpPolicy(context.Context) error {
	g := &policy.Gate{Config: s.Config, Log: s.Log, URL: s.nodeURL}
	s.AddGate(g)
	s.Mux.Handle("GET "+policy.Route, g.Handler())
	return nil
}

func (s *Server) setUpMessages(context.Context) error {
	s.AddGate(messages.Gate{Config: s.Config})
	return nil
}

func (s *Server) setUpWebhooks(ctx context.Context) error {
	outbox, err := webhook.Open(ctx, webhook.Options{DB: s.DB, Config: s.Config, Log: s.Log, Look: s.Look})
	if err == nil && s.DB.Dialect == database.SQLite { // in a cluster, other nodes' pushes are under way
		err = outbox.Recover(ctx)
	}
	s.AddGate(outbox)
	s.Go(outbox.Run)
	return err
}

func (s *Server) setUpPushLog(ctx context.Context) error {
	log, err := s.PushLog(ctx)
	s.AddGate(log)
	s.Go(func(ctx context.Context) {
		for ctx.Err() == nil {
			if err := log.Prune(ctx, time.Now().Add(-s.Config.Current().Push.LogRetention)); err != nil && ctx.Err() == nil {
				s.Log.Error("could not prune the push log", "error", err)
			}
			select {
			case <-ctx.Done():
			case <-time.After(prunePushLogEvery):
			}
		}
	})
	return err
}

// followGates keeps a repository's changes and push log with it.
func followGates(d *Data) host.Follower {
	return func(ctx context.Context, from, to ident.Repo) error {
		log, err := d.PushLog(ctx)
		if err == nil {
			err = log.Follow(ctx, from, to)
		}
		if err != nil {
			return err
		}
		g, err := changes.Open(ctx, d.DB, d.Accounts, d.Log)
		if err != nil {
			return err
		}
		return g.Follow(ctx, from, to)
	}
}
