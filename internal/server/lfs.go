package server

import (
	"context"
	"sync/atomic"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/front/lfsapi"
	"packd/internal/host"
	"packd/internal/records/lfs"
)

const sweepLFSEvery = time.Hour

// LFS opens the store of Git LFS objects and locks.
func (d *Data) LFS(ctx context.Context) (*lfs.Store, error) {
	return lfs.Open(ctx, d.DB, durable.OS{}, d.Dir, d.lfsContent())
}

func (s *Server) lfsAPI(ctx context.Context) (*lfs.Store, *lfsapi.API, error) {
	store, err := s.LFS(ctx)
	if err != nil {
		return nil, nil, err
	}
	api, err := lfsapi.New(ctx, s.Host, s.DB, store, s.URL)
	return store, api, err
}

func (s *Server) setUpLFS(ctx context.Context) error {
	store, api, err := s.lfsAPI(ctx)
	if err != nil {
		return err
	}
	s.Wrap(api.Wrap)
	s.AddGate(lfsapi.QuotaGate{Store: store})
	s.Go(func(ctx context.Context) {
		for ctx.Err() == nil {
			if err := store.Sweep(ctx, sweepLFSEvery+s.Host.Limits.IdleTime); err != nil && ctx.Err() == nil {
				s.Log.Warn("could not clear up LFS content", "error", err)
			}
			select {
			case <-ctx.Done():
			case <-time.After(sweepLFSEvery):
			}
		}
	})
	return nil
}

func followLFS(d *Data) host.Follower {
	return func(ctx context.Context, from, to ident.Repo) error {
		store, err := d.LFS(ctx)
		switch {
		case err != nil:
			return err
		case to == "":
			return store.Remove(ctx, from)
		}
		return store.Rename(ctx, from, to)
	}
}

// missingLFS is for rules.Sources. It opens the store when a rule first asks.
func (d *Data) missingLFS() func(context.Context, ident.Repo, []byte) (string, error) {
	var opened atomic.Pointer[lfs.Store]
	return func(ctx context.Context, path ident.Repo, blob []byte) (string, error) {
		if opened.Load() == nil {
			store, err := d.LFS(ctx)
			if err != nil {
				return "", err
			}
			opened.Store(store)
		}
		oid, err := opened.Load().Missing(ctx, path, blob)
		return string(oid), err
	}
}
