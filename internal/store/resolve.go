package store

import (
	"context"
	"errors"
	"io/fs"

	"packd/internal/base/ident"
	"packd/internal/records/catalog"
)

// Resolve finds the repository that a path means, and says whether it has been renamed from there.
// The exact spelling comes before another, and then a present path before a former one.
func Resolve(ctx context.Context, s Store, repos *catalog.Catalog, path ident.Repo) (e catalog.Entry, renamed bool, err error) {
	e, err = s.Find(ctx, path)
	if e.Path == path || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return e, false, err
	}
	found := err == nil
	former, exact, err := repos.Redirect(ctx, path)
	switch {
	case err != nil:
		return catalog.Entry{}, false, err
	case former.ID != "" && (exact || !found):
		// The directory there may have been replaced or moved by hand.
		if e, err = s.Find(ctx, former.Path); err == nil && e.ID != former.ID {
			return catalog.Entry{}, false, catalog.NotFound(path)
		}
		return e, true, err
	case !found:
		return catalog.Entry{}, false, catalog.NotFound(path)
	}
	return e, false, checkNoTwin(ctx, repos, path, e)
}

// checkNoTwin keeps the path of a repository that has gone from leading to another that was live
// beside it, and differs only in case.
func checkNoTwin(ctx context.Context, repos *catalog.Catalog, path ident.Repo, e catalog.Entry) error {
	gone, err := repos.Named(ctx, path, catalog.Removed, catalog.Missing)
	if len(gone) > 0 && gone[0].Path == path && !e.Since.After(gone[0].Since) {
		return catalog.NotFound(path)
	}
	return err
}
