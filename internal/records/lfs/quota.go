package lfs

import (
	"context"
	"errors"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/records/quota"
)

// Quota is the room that a repository's Git objects and LFS objects share.
type Quota struct {
	Limit limits.Bytes // limits.repo_quota
	Git   limits.Bytes // what the Git objects took of it when the request began
	// MeasureGit tells what they take now.
	MeasureGit func(context.Context) (limits.Bytes, error)
}

// Check refuses a total size of LFS objects that plainly does not fit. It claims nothing.
func (q Quota) Check(total limits.Bytes) error {
	if total > q.Limit-q.Git {
		return q.exceeded()
	}
	return nil
}

func (q Quota) exceeded() error {
	return limits.Exceeded("repo_quota", "the repository with its LFS objects", q.Limit)
}

// Claim takes room in a repository for a push or an upload, or fails with quota.ErrFull.
// Call release once the bytes are stored, or will not be.
func (s *Store) Claim(ctx context.Context, repo ident.RepoID, size limits.Bytes, q Quota) (release func(), err error) {
	used := func(ctx context.Context) (limits.Bytes, error) {
		git, gitErr := q.MeasureGit(ctx)
		content, err := s.Usage(ctx, repo)
		return git + content, errors.Join(gitErr, err)
	}
	return s.claims.Take(ctx, quota.Request{Key: quota.Key("repository " + repo), Size: size, Limit: q.Limit, Used: used})
}
