package grasp

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/git/repo"
	"packd/internal/nostr"
	"packd/internal/records/database"
	"packd/internal/records/quota"
)

// emptyPack is the size of a pack with no objects, which needs no room.
const emptyPack limits.Bytes = 32

// limitSize holds the push to what is left of the owner's quota, and to the cap on pull requests.
func (s *Service) limitSize(ctx context.Context, p *gate.Push, c *hostedCopy) error {
	if !p.Alive() {
		return nil
	}
	settings := s.Settings()
	limit := settings.OwnerQuota
	if slices.ContainsFunc(p.Pending(), func(c *gate.Command) bool { return c.Ref.Under(pullPrefix) }) {
		p.LimitPack(settings.PullRequestSize, "That is the server's grasp.pull_request_size. Host the commits elsewhere,\n"+
			"and name that place in the pull request's clone tag.")
		limit -= limit / 10 // the last tenth is kept for the maintainers
	}
	used, err := s.usage(ctx, c.owner)
	if err == nil && used > limit/10*9 {
		used, err = s.measure(ctx, c.owner)
	}
	if err != nil {
		return fmt.Errorf("add up the sizes of the repositories of %s: %w", c.owner.Npub(), err)
	}
	p.LimitPack(max(limit-used, emptyPack), s.quotaAdvice(c.owner, used))
	p.Quotas = append(p.Quotas, func(ctx context.Context, size limits.Bytes) (func(bool), error) {
		return s.claimRoom(ctx, p, c.owner, size, limit)
	})
	return nil
}

func (s *Service) quotaAdvice(owner nostr.PubKey, used limits.Bytes) string {
	return fmt.Sprintf("The repositories of %s take %s of their %s (the server's grasp.owner_quota).\n"+
		"Push less, or ask the operator for more room.", owner.Npub(), used, s.Settings().OwnerQuota)
}

// claimRoom takes room from the owner's quota. The bytes are recorded before the claim ends.
func (s *Service) claimRoom(ctx context.Context, p *gate.Push, owner nostr.PubKey, size, limit limits.Bytes) (func(stored bool), error) {
	var own copySize
	var used limits.Bytes
	measure := func(ctx context.Context) (_ limits.Bytes, err error) {
		if own, err = s.measureCopy(ctx, p.Repo, p.View.Repo()); err != nil {
			return 0, err
		}
		used, err = s.usage(ctx, owner)
		used += max(own.measured-own.recorded, 0) // a crash may have kept a push from being recorded
		if err == nil && used+size > limit {
			used, err = s.measure(ctx, owner)
		}
		return used, err
	}
	release, err := s.claims.Take(ctx, quota.Request{Key: quota.Key("owner " + owner.Npub()), Size: size, Limit: limit, Used: measure})
	if errors.Is(err, quota.ErrFull) {
		return nil, &gate.Refusal{Reason: "the push exceeds the owner's quota", Advice: s.quotaAdvice(owner, used)}
	} else if err != nil {
		return nil, err
	}
	return func(stored bool) {
		defer release()
		if !stored {
			return
		}
		if err := s.recordSize(context.WithoutCancel(ctx), own, size); err != nil {
			s.Log.Error("cannot record the size of a repository", "repo", p.Repo, "push", p.ID, "error", err)
		}
	}, nil
}

// usage adds up an owner's repositories as their last pushes left them, offline ones included.
func (s *Service) usage(ctx context.Context, owner nostr.PubKey) (used limits.Bytes, err error) {
	_, err = s.DB.Lookup(ctx, `SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM grasp_copies WHERE owner = $1`, []any{owner[:]}, &used)
	return used, err
}

// measure is usage from the disk, where maintenance may have freed room.
func (s *Service) measure(ctx context.Context, owner nostr.PubKey) (limits.Bytes, error) {
	paths, err := database.Column[ident.Repo](ctx, s.DB, `SELECT path FROM grasp_copies WHERE owner = $1 AND size > 0`, owner[:])
	if err != nil {
		return 0, err
	}
	for _, path := range paths {
		if err := s.updateSize(ctx, path); err != nil {
			return 0, err
		}
	}
	return s.usage(ctx, owner)
}

func (s *Service) updateSize(ctx context.Context, path ident.Repo) error {
	r, err := s.open(ctx, path)
	if err != nil {
		return err
	}
	defer r.Close()
	size, err := s.measureCopy(ctx, path, r.Repo)
	if err != nil || size.measured == size.recorded {
		return err
	}
	return s.recordSize(ctx, size, 0)
}

// copySize is a repository's size on disk, and what the database said of it just before.
type copySize struct {
	path               ident.Repo
	recorded, measured limits.Bytes
}

func (s *Service) measureCopy(ctx context.Context, path ident.Repo, r *repo.Repo) (copySize, error) {
	size := copySize{path: path}
	_, err := s.DB.Lookup(ctx, `SELECT size FROM grasp_copies WHERE path = $1`, []any{string(path)}, &size.recorded)
	if err == nil {
		size.measured, err = r.DiskUsage(ctx)
	}
	return size, err
}

// recordSize adds to the measured size. If another push has been recorded since, which the
// measurement may lack, it adds to that record instead.
func (s *Service) recordSize(ctx context.Context, size copySize, added limits.Bytes) error {
	return s.write(ctx, func(ed *edit) {
		ed.exec(`UPDATE grasp_copies SET size = CASE WHEN size = $1 THEN $2 ELSE size END + $3 WHERE path = $4`,
			int64(size.recorded), int64(size.measured), int64(added), string(size.path))
	})
}
