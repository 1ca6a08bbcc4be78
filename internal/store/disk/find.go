package disk

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/records/catalog"
)

// Find implements store.Store. It costs a cached look-up and a few stats, unless the path is
// misspelled or the directory is not as the catalog says.
func (s *Store) Find(ctx context.Context, path ident.Repo) (catalog.Entry, error) {
	e, err := s.catalog.At(ctx, path)
	if err != nil || s.isInPlace(e) {
		return e, err
	}
	if e.ID != "" && !s.MayHold(path) { // it may have moved, and then its path redirects
		if err := s.Reconcile(ctx); err != nil {
			return catalog.Entry{}, err
		}
	}
	spellings, err := s.spellings(path)
	if err != nil {
		return catalog.Entry{}, err
	}
	stored, ok := path.Among(spellings)
	if !ok {
		return catalog.Entry{}, catalog.NotFound(path)
	}
	if e, err = s.catalog.At(ctx, stored); err != nil || s.isInPlace(e) {
		return e, err
	}
	err = s.locked(ctx, func(ctx context.Context) error {
		e, err = s.register(ctx, stored)
		return err
	})
	return e, err
}

// isInPlace reports whether the directory at an entry's path is that repository. One whose config
// cannot be read counts, since it will not open either.
func (s *Store) isInPlace(e catalog.Entry) bool {
	if e.ID == "" || !s.MayHold(e.Path) {
		return false
	}
	ids, err := s.readIDs(s.Dir(e.Path))
	return err != nil || slices.Contains(ids, e.ID) || e.ByPath && len(ids) == 0
}

// List implements store.Store.
func (s *Store) List(ctx context.Context) ([]catalog.Entry, error) {
	c, err := s.compare(ctx)
	if err != nil || len(c.differing)+len(c.absent) == 0 {
		return c.agreeing, err
	}
	if err := s.Reconcile(ctx); err != nil {
		return nil, err
	}
	if c, err = s.compare(ctx); err != nil {
		return nil, err
	}
	entries := c.agreeing
	for _, path := range c.differing {
		if e, err := s.Find(ctx, path); err == nil {
			entries = append(entries, e)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	slices.SortFunc(entries, func(a, b catalog.Entry) int { return cmp.Compare(a.Path, b.Path) })
	return entries, nil
}

// comparison is how the directories stand to the catalog.
type comparison struct {
	agreeing  []catalog.Entry // with no ID if the catalog has nothing for the directory
	differing []ident.Repo    // the catalog has another id for the path, or another place for the id
	absent    []catalog.Entry // live, with no directory
}

func (s *Store) compare(ctx context.Context) (c comparison, err error) {
	entries, err := s.catalog.List(ctx, catalog.Creating, catalog.Live, catalog.Removed, catalog.Missing)
	if err != nil {
		return c, err
	}
	paths, err := s.Paths()
	if err != nil {
		return c, err
	}
	live, known := map[ident.Repo]catalog.Entry{}, map[ident.RepoID]bool{}
	for _, e := range entries {
		known[e.ID] = true
		if e.State != catalog.Live {
			continue
		}
		live[e.Path] = e
		if _, listed := slices.BinarySearch(paths, e.Path); !listed && !s.MayHold(e.Path) {
			c.absent = append(c.absent, e)
		}
	}
	for _, path := range paths {
		e, occupied := live[path]
		switch {
		case s.isInPlace(e):
			c.agreeing = append(c.agreeing, e)
		case occupied || s.hasAnyID(path, known):
			c.differing = append(c.differing, path)
		default:
			c.agreeing = append(c.agreeing, catalog.Entry{Path: path, State: catalog.Live})
		}
	}
	return c, nil
}

func (s *Store) hasAnyID(path ident.Repo, among map[ident.RepoID]bool) bool {
	if len(among) == 0 {
		return false
	}
	ids, _ := s.readIDs(s.Dir(path)) // what cannot be read claims no records
	return slices.ContainsFunc(ids, func(id ident.RepoID) bool { return among[id] })
}
