package lfsapi

import (
	"context"
	"fmt"

	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/records/lfs"
)

// emptyPack is more than the size of a pack with no objects, with which a full repository can still move refs.
const emptyPack limits.Bytes = 64

// QuotaGate makes pushes share the quota with a repository's LFS objects.
type QuotaGate struct {
	gate.AllowAll
	Store *lfs.Store
}

// Authorize implements gate.Gate.
func (g QuotaGate) Authorize(ctx context.Context, p *gate.Push) error {
	used, err := g.Store.Usage(ctx, p.RepoID)
	if used > 0 {
		quota := p.View.Repo().Limits().RepoQuota
		excess := limits.Exceeded("repo_quota", fmt.Sprintf("the repository with its %s of LFS objects", used), quota)
		p.LimitPack(max(quota-used-p.View.Size(), emptyPack), excess.Error())
	}
	return err
}
