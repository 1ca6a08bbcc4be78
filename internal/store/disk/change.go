package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/store"
)

// pauseTimeout bounds the wait for pushes that are moving refs.
const pauseTimeout = time.Minute

// Create implements store.Store.
func (s *Store) Create(ctx context.Context, c store.Creation) error {
	e := c.Entry()
	if err := s.checkFree(ctx, e, e.Path); err != nil { // filling it may take long
		return err
	}
	stage, err := durable.NewScratch(s.fs, s.Root(), stagePrefix)
	if err != nil {
		return fmt.Errorf("create %s: %w", e.Path, err)
	}
	defer stage.Close()
	dir := filepath.Join(stage.Dir, "new.git")
	if err := s.initialize(dir, e.ID, c.Format); err != nil {
		return fmt.Errorf("create %s: %w", e.Path, err)
	}
	if err := c.FillDir(dir); err != nil {
		return err
	}
	return s.locked(ctx, func(ctx context.Context) error {
		if err := s.requireFree(ctx, e, e.Path); err != nil {
			return err
		}
		if err := s.catalog.Add(ctx, e, c.Records); err != nil {
			return err
		}
		if err := s.move(dir, s.Dir(e.Path)); err != nil {
			return fmt.Errorf("create %s: %w", e.Path, err)
		}
		return s.catalog.Place(ctx, e, e.Path)
	})
}

func (s *Store) initialize(dir string, id ident.RepoID, format object.Format) error {
	if err := repo.Init(dir, format, s.options); err != nil {
		return err
	}
	return SetID(s.fs, dir, id)
}

func (s *Store) checkFree(ctx context.Context, e catalog.Entry, path ident.Repo) error {
	return s.locked(ctx, func(ctx context.Context) error { return s.requireFree(ctx, e, path) })
}

// requireFree first has the catalog learn of all that could be in the way. It needs the lock.
func (s *Store) requireFree(ctx context.Context, e catalog.Entry, path ident.Repo) error {
	recorded, err := s.catalog.Named(ctx, path, catalog.Live)
	if err == nil && len(recorded) > 0 && !s.isInPlace(recorded[0]) {
		err = s.reconcile(ctx)
	}
	if err != nil {
		return err
	}
	spellings, err := s.spellings(path)
	if err != nil {
		return err
	}
	for _, other := range spellings {
		if _, err := s.register(ctx, other); err != nil {
			return err
		}
	}
	return s.catalog.CheckFree(ctx, e, path)
}

// Rename implements store.Store.
func (s *Store) Rename(ctx context.Context, e catalog.Entry, to ident.Repo) error {
	return s.whileIdle(ctx, e, func(ctx context.Context) error {
		if err := s.requireFree(ctx, e, to); err != nil {
			return err
		}
		if err := s.checkLink(e, to); err != nil {
			return err
		}
		if err := s.requireID(ctx, e); err != nil {
			return err
		}
		if err := s.moveRelinking(ctx, s.DirOf(e), s.Dir(to)); err != nil {
			return fmt.Errorf("move %s to its place at %s: %w", e.Path, to, err)
		}
		return s.catalog.Place(ctx, e, to)
	})
}

// checkLink refuses to take a relative symbolic link to another folder, where it would lead elsewhere.
func (s *Store) checkLink(e catalog.Entry, to ident.Repo) error {
	target, _ := os.Readlink(s.DirOf(e))
	if target == "" || filepath.IsAbs(target) || filepath.Dir(s.Dir(e.Path)) == filepath.Dir(s.Dir(to)) {
		return nil
	}
	return fmt.Errorf("%s is a relative symbolic link, which would break in another folder: make it absolute first", s.DirOf(e))
}

// requireID refuses to move a repository that could not be recognised after a crash.
func (s *Store) requireID(ctx context.Context, e catalog.Entry) error {
	ids, err := s.readIDs(s.DirOf(e))
	if !e.ByPath || e.State == catalog.Removed || slices.Contains(ids, e.ID) {
		return nil
	}
	if err == nil {
		err = s.setIDs(s.DirOf(e), true, e.ID)
	}
	if err != nil {
		return fmt.Errorf("%s cannot be renamed until its id is in its config: %w", e.Path, err)
	}
	return s.catalog.ClearByPath(ctx, e.ID)
}

// Undelete implements store.Store.
func (s *Store) Undelete(ctx context.Context, e catalog.Entry) error { return s.Rename(ctx, e, e.Path) }

// Remove implements store.Store.
func (s *Store) Remove(ctx context.Context, e catalog.Entry) error {
	return s.whileIdle(ctx, e, func(ctx context.Context) error {
		if err := s.dissociateBorrowers(s.DirOf(e)); err != nil {
			return err
		}
		if err := s.moveRelinking(ctx, s.DirOf(e), s.removedDir(e.ID)); err != nil {
			return fmt.Errorf("remove %s: %w", e.Path, err)
		}
		return s.catalog.SetState(ctx, e, catalog.Removed)
	})
}

// Delete implements store.Store.
func (s *Store) Delete(ctx context.Context, e catalog.Entry) error {
	err := s.whileIdle(ctx, e, func(ctx context.Context) error {
		if e.State == catalog.Missing {
			return s.catalog.Delete(ctx, e, nil)
		}
		if err := s.dissociateBorrowers(s.DirOf(e)); err != nil {
			return err
		}
		return s.unlink(ctx, e)
	})
	if err != nil {
		return err
	}
	return s.removeDeleted(e.ID)
}

// DeleteIfEmpty implements store.Store.
func (s *Store) DeleteIfEmpty(ctx context.Context, e catalog.Entry) error {
	if empty, err := s.isEmpty(e); !empty {
		return err
	}
	resume, err := s.pause(ctx, e)
	if err != nil {
		return err
	}
	defer resume()
	return s.locked(ctx, func(ctx context.Context) error {
		if empty, err := s.isEmpty(e); !empty || !s.isInPlace(e) {
			return err
		}
		if err := s.unlink(ctx, e); err != nil {
			return err
		}
		return s.removeDeleted(e.ID)
	})
}

func (s *Store) isEmpty(e catalog.Entry) (bool, error) {
	r, err := repo.Open(s.DirOf(e), repo.Options{})
	if err != nil {
		return false, err
	}
	defer r.Close()
	if err := r.Recover(); err != nil {
		return false, err
	}
	snapshot, err := r.Refs().Snapshot()
	if err != nil {
		return false, err
	}
	for range snapshot.All("refs/") {
		return false, nil
	}
	return true, nil
}

// unlink is the step at which a repository is deleted. Its files are left for removeDeleted.
func (s *Store) unlink(ctx context.Context, e catalog.Entry) error {
	if err := s.move(s.DirOf(e), s.deletedDir(e.ID)); err != nil {
		return fmt.Errorf("delete %s: %w", e.Path, err)
	}
	return s.catalog.Delete(ctx, e, nil)
}

func (s *Store) removeDeleted(id ident.RepoID) error {
	if err := s.fs.RemoveAll(s.deletedDir(id)); err != nil {
		return fmt.Errorf("remove the files of a deleted repository: %w", err)
	}
	return nil
}

// finishDeletions completes those that a crash cut short.
func (s *Store) finishDeletions(ctx context.Context) error {
	entries, failures := os.ReadDir(s.Root())
	for _, entry := range entries {
		name, deleted := strings.CutPrefix(entry.Name(), deletedPrefix)
		id, valid := ident.ParseRepoID(name)
		if !deleted || !valid {
			continue
		}
		err := s.Reconcile(ctx)
		if err == nil {
			err = s.removeDeleted(id)
		}
		failures = errors.Join(failures, err)
	}
	return failures
}

// whileIdle runs change under the lock, if the entry is still up to date. Pushes and maintenance,
// which work by path, wait meanwhile.
func (s *Store) whileIdle(ctx context.Context, e catalog.Entry, change func(context.Context) error) error {
	resume, err := s.pause(ctx, e)
	if err != nil {
		return err
	}
	defer resume()
	return s.locked(ctx, func(ctx context.Context) error {
		// This also gives unnoticed copies their own ids, before one could pass for the original.
		if err := s.reconcile(ctx); err != nil {
			return err
		}
		now, err := s.catalog.Get(ctx, e.ID)
		if err != nil {
			return err
		}
		if now.State != e.State || now.Path != e.Path {
			return catalog.Changed(e)
		}
		return change(ctx)
	})
}

func (s *Store) pause(ctx context.Context, e catalog.Entry) (resume func(), err error) {
	if e.State != catalog.Live {
		return func() {}, nil
	}
	r, err := repo.Open(s.DirOf(e), repo.Options{})
	if err != nil {
		return func() {}, nil //nolint:nilerr // what cannot be opened takes no pushes
	}
	defer r.Close()
	maintenance, err := maintain.Lock(r, durable.Shared)
	if err != nil {
		return nil, fmt.Errorf("wait for the maintenance of %s: %w", e.Path, err)
	}
	resumePushes, err := r.PausePushes(ctx, pauseTimeout)
	if err != nil {
		maintenance.Release()
		return nil, fmt.Errorf("wait for the pushes to %s: %w", e.Path, err)
	}
	return func() {
		resumePushes()
		maintenance.Release()
	}, nil
}

// move renames a repository durably, making the directories above it and removing those it leaves empty.
func (s *Store) move(from, to string) error {
	if exists(to) && !sameFile(os.Lstat, from, to) { // they are the same if the file system ignores case
		return fmt.Errorf("%s is in the way: %w", to, fs.ErrExist)
	}
	if err := durable.MkdirAll(s.fs, filepath.Dir(to), 0o777); err != nil {
		return err
	}
	if err := s.fs.Rename(from, to); err != nil {
		s.removeEmptyDirs(filepath.Dir(to))
		return err
	}
	s.pool.Forget(from)
	if err := errors.Join(s.syncParents(to), s.fs.SyncDir(filepath.Dir(from))); err != nil {
		return err
	}
	if !strings.HasPrefix(from, s.Root()+"/"+stagePrefix) {
		s.removeEmptyDirs(filepath.Dir(from))
	}
	return nil
}

// removeEmptyDirs works upward. It leaves an operator's symbolic links alone.
func (s *Store) removeEmptyDirs(dir string) {
	for ; strings.HasPrefix(dir, s.Root()+"/"); dir = filepath.Dir(dir) {
		if info, err := os.Lstat(dir); err != nil || !info.IsDir() || s.fs.Remove(dir) != nil {
			return
		}
	}
}
