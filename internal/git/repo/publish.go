package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"path/filepath"

	"packd/internal/git/pack"
)

// A pack is never published under a name that is in use, or was lately. Whoever repacks, Git or packd,
// first lists the packs and later deletes them by name. A pack that took a listed name would be
// deleted unread, and a .keep file on a listed pack makes Git leave out its objects and still delete it.

// Reserve syncs a pack and takes a name for it, with a .keep file that shields it from any repack
// until Close. If its own name is taken, the result is a copy with another checksum, which Close closes.
func (w *Workspace) Reserve(ctx context.Context, p *pack.Ingested) (*pack.Ingested, error) {
	if err := w.repo.EnsureDir(w.repo.PackDir()); err != nil {
		return nil, err
	}
	w.taken = nil
	for {
		reserved, err := w.tryReserve(p)
		if reserved || err != nil {
			return p, err
		}
		w.taken = append(w.taken, w.targetOf(p))
		if p, err = w.padded(ctx, p); err != nil {
			return nil, fmt.Errorf("copy a pack whose name is taken: %w", err)
		}
	}
}

func (w *Workspace) targetOf(p *pack.Ingested) string {
	return filepath.Join(w.repo.PackDir(), p.Name)
}

func (w *Workspace) tryReserve(p *pack.Ingested) (bool, error) {
	if err := p.Sync(); err != nil {
		return false, err
	}
	target := w.targetOf(p)
	if w.repo.nameTaken(target) {
		return false, nil
	}
	lock, err := w.repo.placeKeep(p.Stem+".idx", target+".keep")
	if errors.Is(err, fs.ErrExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if w.repo.nameTaken(target) { // a whole push came between the two steps
		defer lock.Release()
		return false, w.repo.options.FS.Remove(target + ".keep")
	}
	w.keeps[target+".keep"] = lock
	return true, nil
}

// nameTaken looks at the files first, because a name is recorded as removed before they go.
func (r *Repo) nameTaken(stem string) bool {
	return exists(stem+".pack") || exists(stem+".idx") || r.removedLately(stem)
}

// maxPadding is large enough that equal pushes at one moment seldom choose the same amount.
const maxPadding = 64

func (w *Workspace) padded(ctx context.Context, p *pack.Ingested) (*pack.Ingested, error) {
	if err := w.makeDir(); err != nil {
		return nil, err
	}
	file, err := pack.Open(p.Stem, w.repo.format)
	if err != nil {
		return nil, err
	}
	defer file.Release()
	blocks := 1 + rand.IntN(maxPadding) //nolint:gosec // it need not be secret
	copied, err := w.Ingester().IngestFrom(ctx, func(dest io.Writer) error { return file.WritePadded(dest, blocks) })
	if err != nil {
		return nil, err
	}
	w.copies = append(w.copies, copied)
	return copied, nil
}

// Publish moves a reserved pack into the repository, durably, with the files of the given extensions.
func (w *Workspace) Publish(p *pack.Ingested, extensions ...string) error {
	// Otherwise a power cut could keep the pack, and lose both its index and the .keep file that
	// marks it as left over. A push does without this wait, and risks that much space.
	if err := w.repo.syncPackDir(); err != nil {
		return err
	}
	if err := w.moveIn(p, extensions...); err != nil {
		return err
	}
	return w.repo.syncPackDir()
}

func (r *Repo) syncPackDir() error { return r.dirs.Sync(r.options.FS, r.PackDir()) }

func (w *Workspace) moveIn(p *pack.Ingested, extensions ...string) error {
	// Readers find packs by their index, so that goes last.
	for _, extension := range append(extensions, ".pack", ".idx") {
		if err := w.move(p.Stem+extension, w.targetOf(p)+extension); err != nil {
			return err
		}
		w.files[p.Stem+extension].Release()
		delete(w.files, p.Stem+extension)
	}
	return w.removeHalves()
}

// removeHalves clears what a power cut left of the pack that has just come again under another name.
func (w *Workspace) removeHalves() error {
	fsys := w.repo.options.FS
	for _, stem := range w.taken {
		if exists(stem+".keep") || exists(stem+".pack") == exists(stem+".idx") {
			continue
		}
		if err := w.repo.syncPackDir(); err != nil {
			return err
		}
		if err := errors.Join(fsys.RemoveAll(stem+".pack"), fsys.RemoveAll(stem+".idx")); err != nil {
			return err
		}
	}
	return nil
}

func (w *Workspace) move(from, to string) error {
	if err := w.repo.sharing.Apply(from); err != nil {
		return err
	}
	return w.repo.options.FS.Rename(from, to)
}
