package repo

import (
	"context"
	"os"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
)

// DiskUsage is what counts against a quota: the repository's own packs with their indexes, its loose
// objects and its reachability index. It includes every push that has ended, on any node.
func (r *Repo) DiskUsage(ctx context.Context) (limits.Bytes, error) {
	if backend := r.options.Backend; backend != nil {
		if err := backend.CatchUp(ctx, r); err != nil {
			return 0, err
		}
	}
	size, err := r.objects.DiskUsage()
	if info, err := os.Stat(r.indexPath()); err == nil {
		size += limits.Bytes(info.Size())
	}
	return size, err
}

// claimRoom asks for what a migration of the pack and the loose objects adds to DiskUsage.
func (q *Quarantine) claimRoom(ctx context.Context, migrating *pack.Ingested, loose []object.ID) error {
	if q.options.Claim == nil {
		return nil
	}
	r := q.base.repo
	var size limits.Bytes
	var paths []string
	for _, id := range loose {
		if !exists(odb.LoosePath(r.ObjectDir(), id)) {
			paths = append(paths, odb.LoosePath(q.workspace.Dir(), id))
		}
	}
	if migrating.Small != nil {
		size = migrating.Small.DiskUsage()
	} else if migrating.Count > 0 {
		paths = append(paths, migrating.Stem+".pack", migrating.Stem+".idx")
	}
	if migrating.Count > 0 && q.extendsIndex() {
		size += r.currentIndex().Growth(q.connected.batch)
	}
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		size += limits.Bytes(info.Size())
	}
	if size == 0 {
		return nil
	}
	return q.options.Claim(ctx, size)
}
