package disk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/base/ident"
	"packd/internal/records/catalog"
)

// Reconcile implements store.Store.
func (s *Store) Reconcile(ctx context.Context) error { return s.locked(ctx, s.reconcile) }

// reconcile needs the lock.
func (s *Store) reconcile(ctx context.Context) error {
	c, err := s.compare(ctx)
	if err != nil {
		return err
	}
	for _, path := range c.differing {
		if _, err := s.register(ctx, path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	entries, err := s.catalog.List(ctx, catalog.Creating, catalog.Removed, catalog.Missing)
	if err != nil {
		return err
	}
	for _, e := range slices.Concat(c.absent, entries) {
		// An entry that is out of date has been found at another path.
		if err := s.updateState(ctx, e); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// updateState records what has become of a repository that is at no path.
func (s *Store) updateState(ctx context.Context, e catalog.Entry) error {
	switch {
	case e.State == catalog.Creating, exists(s.deletedDir(e.ID)): // a creation holds the lock, so this one failed
		return s.catalog.Delete(ctx, e, nil)
	case exists(s.removedDir(e.ID)):
		if e.State == catalog.Removed {
			return nil
		}
		return s.catalog.SetState(ctx, e, catalog.Removed)
	case mayExist(s.removedDir(e.ID)): // it cannot be told
	case e.State != catalog.Missing:
		if err := s.catalog.SetState(ctx, e, catalog.Missing); err != nil {
			return err
		}
		s.log.Warn("a repository's directory is gone; its records are kept for maintenance.keep_removed", "repo", e.Path)
	case s.behindBrokenLink(s.Dir(e.Path)): // it may only be out of reach, so its records must not expire
		return s.catalog.SetState(ctx, e, catalog.Missing)
	}
	return nil
}

// register decides which repository the directory at a path is, and records that. It needs the lock.
func (s *Store) register(ctx context.Context, path ident.Repo) (catalog.Entry, error) {
	occupant, err := s.catalog.At(ctx, path)
	if err != nil || s.isInPlace(occupant) {
		return occupant, err
	}
	dir := s.Dir(path)
	if !exists(dir + "/HEAD") {
		return catalog.Entry{}, catalog.NotFound(path)
	}
	if occupant.ID != "" && !occupant.ByPath {
		// Its config lacks the id, but perhaps only while somebody writes it.
		awaitConfig(dir)
		if s.isInPlace(occupant) {
			return occupant, nil
		}
		if configUnfinished(dir) {
			return catalog.Entry{}, catalog.NotFound(path)
		}
	}
	ids, _ := s.readIDs(dir) // a config that cannot be read claims nothing; opening it says what is wrong
	if slices.Contains(ids, occupant.CopyOf) {
		ids = nil
	}
	claim, err := s.claimOf(ctx, path, ids)
	if err != nil {
		return catalog.Entry{}, err
	}
	if claim.own.ID == "" && occupant.ByPath {
		if s.setIDs(dir, claim.shared, occupant.ID) != nil {
			return occupant, nil //nolint:nilerr // it stays known by its path
		}
		return occupant, s.catalog.ClearByPath(ctx, occupant.ID)
	}
	// Whoever put the directory here may not have made that durable.
	if err := s.syncParents(dir); err != nil {
		return catalog.Entry{}, fmt.Errorf("register %s: %w", path, err)
	}
	if claim.own.ID != "" {
		err = s.catalog.Place(ctx, claim.own, path)
	} else {
		err = s.registerNew(ctx, path, claim, occupant)
	}
	if err != nil {
		return catalog.Entry{}, err
	}
	return s.catalog.At(ctx, path)
}

// claim is what the ids in a directory's config amount to.
type claim struct {
	own     catalog.Entry // a repository that is nowhere else, so this is it
	unknown ident.RepoID  // an id that the catalog lacks
	copyOf  ident.RepoID  // a repository that is elsewhere, so this is none of those that it names
	shared  bool          // the directory is another repository's too, through a symbolic link
}

func (s *Store) claimOf(ctx context.Context, path ident.Repo, ids []ident.RepoID) (c claim, err error) {
	for _, id := range ids {
		e, err := s.catalog.Get(ctx, id)
		switch {
		case err != nil:
			return c, err
		case isLink(s.removedDir(id)): // only a link to it was removed
		case mayExist(s.removedDir(id)) || mayExist(s.deletedDir(id)):
			c.copyOf = id
		case e.ID == "":
			c.unknown = id
		case !s.isInPlace(e) || s.isRespelled(e, path):
			if c.own.State != catalog.Live {
				c.own = e
			}
		case sameFile(os.Stat, s.Dir(e.Path), s.Dir(path)):
			c.shared = true
		default:
			c.copyOf = id
		}
	}
	if c.copyOf != "" {
		return claim{copyOf: c.copyOf, shared: c.shared}, nil
	}
	return c, nil
}

// isRespelled reports that an entry's directory is at path, and is found under the entry's path
// only because the file system ignores case.
func (s *Store) isRespelled(e catalog.Entry, path ident.Repo) bool {
	if e.Path == path {
		return true
	}
	if e.Path.Fold() != path.Fold() {
		return false
	}
	spellings, err := s.spellings(path)
	return err == nil && !slices.Contains(spellings, e.Path)
}

func isLink(path string) bool {
	stamp, err := filestamp.TakeLink(path)
	return err == nil && stamp.IsLink()
}

func sameFile(stat func(string) (fs.FileInfo, error), a, b string) bool {
	first, err := stat(a)
	if err != nil {
		return false
	}
	second, err := stat(b)
	return err == nil && os.SameFile(first, second)
}

// registerNew records a private repository with no records.
func (s *Store) registerNew(ctx context.Context, path ident.Repo, c claim, displaced catalog.Entry) error {
	e := catalog.Entry{ID: cmp.Or(c.unknown, ident.NewRepoID()), Path: path, State: catalog.Live}
	if c.unknown == "" {
		if err := s.setIDs(s.Dir(path), c.shared, e.ID); err != nil {
			e.ByPath, e.CopyOf = true, c.copyOf
			s.log.Warn("a repository's id cannot be written, so whatever is at its path gets its records", "repo", path, "error", err)
		}
	}
	if displaced.ID != "" {
		s.log.Warn("another directory is at a repository's path; it is new and private until `packd repo adopt`", "repo", path)
	}
	s.warnOfCopiedHooks(path)
	return s.catalog.Add(ctx, e, nil)
}

func (s *Store) syncParents(dir string) error {
	var syncs []func() error
	for ; strings.HasPrefix(dir, s.Root()+"/"); dir = filepath.Dir(dir) {
		parent := filepath.Dir(dir)
		if unix.Access(parent, unix.W_OK) == nil { // a read-only file system may have no fsync
			syncs = append(syncs, func() error { return s.fs.SyncDir(parent) })
		}
	}
	return durable.Parallel(syncs...)
}
