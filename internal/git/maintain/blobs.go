package maintain

import (
	"context"
	"errors"
	"fmt"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
	"packd/internal/git/repo"
)

// UnsafeError says why a repository may need more than it is seen to.
type UnsafeError struct{ Why string }

func (e *UnsafeError) Error() string { return e.Why }

// ScanBlobs calls visit with every blob of up to maxSize bytes that a repository stores or borrows,
// reachable or not, perhaps more than once. It fails if a blob may have been left out: with an
// UnsafeError where pruning would be skipped too. Of options it uses Progress and Yield.
func ScanBlobs(ctx context.Context, r *repo.Repo, options Options, maxSize limits.Bytes, visit func(content []byte, reachable bool)) error {
	m := &run{Options: options, ctx: ctx, repo: r, meter: &meter{dest: options.Progress}}
	defer m.meter.endStep()
	scan := &blobScan{run: m, maxSize: maxSize, visit: visit, scanned: map[*pack.File]bool{}}
	// The second pass finds what a repack or a push has brought into new packs during the first.
	for range 2 {
		if err := scan.pass(); err != nil {
			return err
		}
	}
	return nil
}

type blobScan struct {
	*run
	maxSize limits.Bytes
	visit   func(content []byte, reachable bool)
	scanned map[*pack.File]bool
}

func (b *blobScan) pass() (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	s, err := b.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	if why := whyUnsafeToPrune(s); why != "" {
		return &UnsafeError{why}
	}
	reachable, err := storedReachable(b.ctx, s)
	if err != nil {
		return err
	}
	objects := s.Objects()
	for _, file := range objects.Packs() {
		if b.scanned[file] {
			continue
		}
		b.scanned[file] = true
		if err := b.scanPack(objects, file, reachable); err != nil {
			return err
		}
	}
	for _, dir := range objects.Dirs() {
		if err := b.scanLoose(objects, dir, reachable); err != nil {
			return err
		}
	}
	return objects.Damage()
}

// storedReachable selects what refs and reflogs reach, and fails unless all of it is stored.
func storedReachable(ctx context.Context, s *repo.Snapshot) (*reach.Selection, error) {
	reachable, err := selectReachable(ctx, s)
	if err != nil {
		return nil, err
	}
	for o := range reachable.All() {
		if !s.Objects().Has(o.ID) {
			return nil, fmt.Errorf("the reachable object %s is missing", o.ID)
		}
	}
	return reachable, nil
}

func (b *blobScan) scanPack(objects *odb.View, file *pack.File, reachable *reach.Selection) error {
	layout, err := file.Layout()
	if err != nil {
		return fmt.Errorf("read %s: %w", file.Name(), err)
	}
	progress := b.step("Reading small files")
	for at := range pack.Position(file.Count()) {
		if err := b.scanObject(objects, layout.ID(at), reachable); err != nil {
			return err
		}
		progress(int(at)+1, file.Count())
	}
	return nil
}

func (b *blobScan) scanLoose(objects *odb.View, dir string, reachable *reach.Selection) error {
	loose, err := odb.ListLoose(dir, objects.Format())
	if err != nil {
		return fmt.Errorf("list the loose objects in %s: %w", dir, err)
	}
	for _, id := range loose {
		err := b.scanObject(objects, id, reachable)
		if err != nil && !errors.Is(err, object.ErrMissing) { // pruned since it was listed
			return err
		}
	}
	return nil
}

func (b *blobScan) scanObject(objects *odb.View, id object.ID, reachable *reach.Selection) error {
	kind, size, err := objects.Stat(id)
	if err != nil {
		return fmt.Errorf("read the object %s: %w", id, err)
	}
	if kind != object.TypeBlob || limits.Bytes(size) > b.maxSize {
		return b.ctx.Err()
	}
	content, err := objects.ReadAs(id, kind)
	if err != nil {
		return fmt.Errorf("read the blob %s: %w", id, err)
	}
	b.visit(content, reachable.Contains(id))
	return b.ctx.Err()
}
