package lfsapi

import (
	"context"
	"errors"
	"fmt"

	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/records/lfs"
	"packd/internal/records/quota"
)

// emptyPack is more than the size of a pack with no objects, with which a full repository can still move refs.
const emptyPack limits.Bytes = 64

// QuotaGate makes pushes share a repository's quota with each other, and with its LFS objects.
type QuotaGate struct {
	gate.AllowAll
	Store *lfs.Store
}

// Authorize implements gate.Gate.
func (g QuotaGate) Authorize(ctx context.Context, p *gate.Push) error {
	used, err := g.Store.Usage(ctx, p.RepoID)
	if err != nil {
		return err
	}
	r := p.View.Repo()
	room := lfs.Quota{Limit: r.Limits().RepoQuota, MeasureGit: r.DiskUsage}
	excess := limits.Exceeded("repo_quota", "with this push, the repository", room.Limit)
	if used > 0 {
		excess = limits.Exceeded("repo_quota", fmt.Sprintf("the repository with its %s of LFS objects", used), room.Limit)
		p.LimitPack(max(room.Limit-used-p.View.Size(), emptyPack), excess.Error())
	}
	p.Quotas = append(p.Quotas, func(ctx context.Context, size limits.Bytes) (func(bool), error) {
		release, err := g.Store.Claim(ctx, p.RepoID, size, room)
		if errors.Is(err, quota.ErrFull) {
			return nil, excess
		}
		return func(bool) { release() }, err
	})
	return nil
}
