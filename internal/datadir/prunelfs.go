package datadir

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"packd/internal/base/durable"
	"packd/internal/git/maintain"
	"packd/internal/records/catalog"
	"packd/internal/records/lfs"
)

// pruneLFS deletes the LFS objects that are past their grace period and that no stored blob points to.
// A pointer counts even if it is unreachable, so content stays for as long as its commit can be brought back.
func (d *Dir) pruneLFS(ctx context.Context, e catalog.Entry, options maintain.Options) error {
	out := options.Progress
	if out == nil {
		out = io.Discard
	}
	objects, err := d.LFS.List(ctx, e.ID)
	if err != nil {
		return err
	}
	if !options.PruneNow {
		objects = slices.DeleteFunc(objects, func(o lfs.Object) bool { return time.Since(o.Used()) < options.Grace })
	}
	if len(objects) == 0 {
		return nil
	}
	reachable, err := d.findPointers(ctx, e, options, objects)
	if errors.Is(err, durable.ErrHeld) {
		return nil // the next background run does it
	}
	if unsafe, ok := errors.AsType[*maintain.UnsafeError](err); ok && !options.PruneNow {
		fmt.Fprintf(out, "Not pruning LFS objects, because %s.\n", unsafe.Why)
		return nil
	}
	if err != nil {
		return fmt.Errorf("no LFS object was pruned: %w", err)
	}
	var unused []lfs.Object
	onlyByGarbage := 0
	for _, o := range objects {
		switch isReachable, found := reachable[o.OID]; {
		case !found:
			unused = append(unused, o)
		case !isReachable:
			onlyByGarbage++
		}
	}
	if onlyByGarbage > 0 && options.PruneNow {
		fmt.Fprintf(out, "LFS objects that stay because unreachable objects still point to them: %d.\n", onlyByGarbage)
	}
	if len(unused) == 0 {
		return nil
	}
	count, size, err := d.LFS.Prune(ctx, e.ID, unused)
	if count > 0 {
		fmt.Fprintf(out, "Pruned LFS objects: %d, of %s.\n", count, size)
	}
	return err
}

// findPointers has an entry for each of the objects that a stored blob names: whether such a blob is reachable.
func (d *Dir) findPointers(ctx context.Context, e catalog.Entry, options maintain.Options, objects []lfs.Object) (map[lfs.OID]bool, error) {
	r, err := d.Store.Open(ctx, e)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	// The lock keeps the repository at its path. It may have left while we waited, so it is opened again.
	lock, err := maintain.Lock(r.Repo, options.LockMode())
	if err != nil {
		return nil, err
	}
	defer lock.Release()
	inPlace, err := d.Store.Open(ctx, e)
	if err != nil {
		return nil, err
	}
	defer inPlace.Close()
	wanted := make(map[lfs.OID]bool, len(objects))
	for _, o := range objects {
		wanted[o.OID] = true
	}
	found := map[lfs.OID]bool{}
	err = maintain.ScanBlobs(ctx, inPlace.Repo, options, lfs.MaxPointerSize+1, func(blob []byte, reachable bool) {
		for _, oid := range lfs.NamedBy(blob) {
			if wanted[oid] {
				found[oid] = found[oid] || reachable
			}
		}
	})
	return found, err
}
