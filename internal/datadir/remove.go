package datadir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/records/catalog"
)

// Kept is a repository that is not live, and that can come back until it expires.
type Kept struct {
	Path    ident.Repo `json:"path"`
	Removed time.Time  `json:"removed"`
	Expires time.Time  `json:"expires"`
	perm.Settings
}

func (d *Dir) kept(e catalog.Entry) Kept {
	return Kept{e.Path, e.Since, e.Since.Add(d.Config.Current().Maintenance.KeepRemoved), e.Settings}
}

// RemoveRepo frees a repository's path, and keeps it with its records for maintenance.keep_removed.
// If that is zero, it deletes the repository and returns the zero Kept.
func (d *Dir) RemoveRepo(ctx context.Context, path ident.Repo) (Kept, error) {
	e, err := d.find(ctx, path)
	if err != nil {
		return Kept{}, err
	}
	if d.Config.Current().Maintenance.KeepRemoved == 0 {
		return Kept{}, d.deleteExactly(ctx, path, e)
	}
	removed := e
	removed.Since = time.Now()
	return d.kept(removed), d.Store.Remove(ctx, e)
}

// DeleteRepo deletes the repository at a path for good or, if there is none, all that is kept under that path.
// It returns how many removed repositories of that path are still kept.
func (d *Dir) DeleteRepo(ctx context.Context, path ident.Repo) (stillKept int, err error) {
	kept, err := d.named(ctx, path, catalog.Removed, catalog.Missing)
	if err != nil {
		return 0, err
	}
	e, err := d.find(ctx, path)
	switch {
	case err != nil && (len(kept) == 0 || !errors.Is(err, fs.ErrNotExist)):
		return 0, err
	case err != nil, e.Path != path && len(kept) > 0 && kept[0].Path == path:
		return 0, d.deleteExactly(ctx, path, kept...)
	}
	removed := slices.DeleteFunc(kept, func(other catalog.Entry) bool { return other.State != catalog.Removed })
	return len(removed), d.deleteExactly(ctx, path, e)
}

// DeleteKept deletes for good all that is kept under a path, and leaves any repository that is there now.
func (d *Dir) DeleteKept(ctx context.Context, path ident.Repo) error {
	kept, err := d.named(ctx, path, catalog.Removed, catalog.Missing)
	if len(kept) == 0 {
		return cmp.Or(err, fmt.Errorf("%w %s", ErrNotRemoved, path))
	}
	return d.deleteExactly(ctx, path, kept...)
}

// deleteExactly takes no other spelling, so that a deletion that is repeated cannot hit another repository.
func (d *Dir) deleteExactly(ctx context.Context, path ident.Repo, entries ...catalog.Entry) error {
	if stored := entries[0].Path; stored != path {
		return fmt.Errorf("%w: to delete %s for good, spell it exactly so", catalog.NotFound(path), stored)
	}
	return d.delete(ctx, entries...)
}

func (d *Dir) delete(ctx context.Context, entries ...catalog.Entry) error {
	for _, e := range entries {
		if err := d.Store.Delete(ctx, e); err != nil {
			return err
		}
	}
	return d.LFS.DeleteOrphans(ctx)
}

// named is Catalog.Named, with all that was done by hand taken into account.
func (d *Dir) named(ctx context.Context, path ident.Repo, states ...catalog.State) ([]catalog.Entry, error) {
	if err := d.Store.Reconcile(ctx); err != nil {
		return nil, err
	}
	return d.Catalog.Named(ctx, path, states...)
}

// Errors that a caller may act on. Those that are returned also name the path.
var (
	ErrNotRemoved = errors.New("there is no removed repository")
	ErrPathInUse  = errors.New("its path is in use")
)

// UndeleteRepo brings back the repository that was last removed from a path.
func (d *Dir) UndeleteRepo(ctx context.Context, path ident.Repo) error {
	removed, err := d.named(ctx, path, catalog.Removed)
	if len(removed) == 0 {
		return cmp.Or(err, fmt.Errorf("%w %s", ErrNotRemoved, path))
	}
	if err = d.Store.Undelete(ctx, removed[0]); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w, so the removed one cannot come back while %w", err, ErrPathInUse)
	}
	return err
}

// KeptRepos lists the repositories in one state: those that were removed, or those of which only the records are left.
func (d *Dir) KeptRepos(ctx context.Context, state catalog.State) ([]Kept, error) {
	if err := d.Store.Reconcile(ctx); err != nil {
		return nil, err
	}
	entries, err := d.Catalog.List(ctx, state)
	kept := make([]Kept, len(entries))
	for i, e := range entries {
		kept[i] = d.kept(e)
	}
	return kept, err
}

// DeleteExpired deletes the repositories and records that have been kept for maintenance.keep_removed.
func (d *Dir) DeleteExpired(ctx context.Context) error {
	if expired, err := d.expired(ctx); len(expired) == 0 {
		return err
	}
	if err := d.Store.Reconcile(ctx); err != nil { // a missing one may be back
		return err
	}
	expired, failures := d.expired(ctx)
	for _, e := range expired {
		if err := d.delete(ctx, e); err == nil {
			d.Log.Info("deleted a repository that was kept for maintenance.keep_removed", "repo", e.Path, "state", e.State)
		} else if !errors.Is(err, fs.ErrNotExist) { // else it came back, or another node was quicker
			failures = errors.Join(failures, fmt.Errorf("delete the expired repository %s: %w", e.Path, err))
		}
	}
	return failures
}

// minKeepMissing spares records whose directory is out of reach, which each Reconcile finds missing anew.
const minKeepMissing = time.Second

func (d *Dir) expired(ctx context.Context) ([]catalog.Entry, error) {
	entries, err := d.Catalog.List(ctx, catalog.Removed, catalog.Missing)
	return slices.DeleteFunc(entries, func(e catalog.Entry) bool {
		return time.Now().Before(d.kept(e).Expires) || e.State == catalog.Missing && time.Since(e.Since) < minKeepMissing
	}), err
}

// Adopted is what a repository got from the one that was at its path before.
type Adopted struct {
	Records  []catalog.Count
	Settings perm.Settings
}

// Adopt gives the repository at a path the records of the last one there whose directory went missing.
func (d *Dir) Adopt(ctx context.Context, path ident.Repo) (Adopted, error) {
	e, err := d.find(ctx, path)
	if err != nil {
		return Adopted{}, err
	}
	missing, err := d.named(ctx, e.Path, catalog.Missing)
	if len(missing) == 0 {
		return Adopted{}, cmp.Or(err, fmt.Errorf("no records of an earlier %s are waiting", e.Path))
	}
	var tables []catalog.Table
	for _, c := range components(d.layout(), false) {
		tables = append(tables, c.tables...)
	}
	// A directory that was only briefly at the path has no records, and must not hide the one before it.
	for _, earlier := range missing {
		moved, err := d.Catalog.Adopt(ctx, earlier, e, tables)
		if err != nil || len(moved) > 0 || earlier.Settings != (perm.Settings{}) {
			return Adopted{moved, earlier.Settings}, err
		}
	}
	return Adopted{}, nil
}
