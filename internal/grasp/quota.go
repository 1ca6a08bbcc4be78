package grasp

import (
	"context"
	"fmt"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/git/repo"
	"packd/internal/nostr"
	"packd/internal/records/database"
)

// emptyPack is the size of a pack with no objects, which needs no room.
const emptyPack limits.Bytes = 32

// limitSize bounds the pack by what is left of the owner's quota, and by the cap on pull requests.
func (s *Service) limitSize(ctx context.Context, p *gate.Push, c *hostedCopy) error {
	if !p.Alive() {
		return nil
	}
	settings := s.Settings()
	quota := settings.OwnerQuota
	if slices.ContainsFunc(p.Pending(), func(c *gate.Command) bool { return c.Ref.Under(pullPrefix) }) {
		p.LimitPack(settings.PullRequestSize, "That is the server's grasp.pull_request_size. Host the commits elsewhere,\n"+
			"and name that place in the pull request's clone tag.")
		quota -= quota / 10 // the last tenth is kept for the maintainers
	}
	used, err := s.usage(ctx, c.owner)
	if err == nil && used > quota/10*9 {
		used, err = s.measure(ctx, c.owner)
	}
	p.LimitPack(max(quota-used, emptyPack), fmt.Sprintf("The repositories of %s take %s of their %s (the server's grasp.owner_quota).\n"+
		"Push less, or ask the operator for more room.", c.owner.Npub(), used, settings.OwnerQuota))
	if err != nil {
		return fmt.Errorf("add up the sizes of the repositories of %s: %w", c.owner.Npub(), err)
	}
	return nil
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
		if err := s.withSnapshot(ctx, path, func(view *repo.Snapshot) error { return s.recordSize(ctx, path, view) }); err != nil {
			return 0, err
		}
	}
	return s.usage(ctx, owner)
}

func (s *Service) recordSize(ctx context.Context, path ident.Repo, view *repo.Snapshot) error {
	size := int64(view.Size())
	return s.write(ctx, func(ed *edit) {
		ed.exec(`UPDATE grasp_copies SET size = $1 WHERE path = $2 AND size <> $1`, size, string(path))
	})
}
