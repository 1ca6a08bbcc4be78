package host

import (
	"cmp"
	"context"
	"errors"
	"io/fs"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/records/account"
	"packd/internal/store"
)

// MayCreate reports whether there is no repository at path, and a push by the caller would make one.
func (h *Host) MayCreate(ctx context.Context, c Caller, path ident.Repo) bool {
	return h.checkCreate(ctx, c, path) == nil
}

// CreateIfMissing makes the repository that a push by the caller would, if there is one to make.
func (h *Host) CreateIfMissing(ctx context.Context, c Caller, path ident.Repo) error {
	if !h.MayCreate(ctx, c, path) {
		return nil
	}
	if err := h.Store.Create(ctx, c.creation(path, object.SHA1)); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// errPathInUse says that a repository is at a path, or was renamed from it.
var errPathInUse = errors.New("the path is in use")

func (h *Host) checkCreate(ctx context.Context, c Caller, path ident.Repo) error {
	switch {
	case c.Anonymous(), path.IsNostr():
		return errNotFound
	case !c.mayCreateAt(path):
		return Refuse(NotFound, "%v; a push creates new repositories only under %s/", errNotFound, c.User.Name)
	}
	if _, _, err := h.resolve(ctx, c, path); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, errPathInUse)
	}
	if err := path.CheckNew(); err != nil {
		return Refuse(Denied, "%v", err)
	}
	return nil
}

func (c Caller) mayCreateAt(path ident.Repo) bool {
	return c.User.Admin || path.Owner().Is(c.User.Name)
}

// creation makes the caller the new repository's admin.
func (c Caller) creation(path ident.Repo, format object.Format) store.Creation {
	return store.Creation{ID: ident.NewRepoID(), Path: c.newPath(path), Format: format, Records: account.GrantCreator(c.User.Name)}
}

// newPath spells the caller's own folder as their name is spelled.
func (c Caller) newPath(path ident.Repo) ident.Repo {
	if owner := path.Owner(); owner.Is(c.User.Name) && !c.Preauthorized {
		return ident.Repo(c.User.Name) + path[len(owner):]
	}
	return path
}
