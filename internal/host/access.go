package host

import (
	"context"
	"errors"
	"io/fs"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	"packd/internal/records/account"
	"packd/internal/records/catalog"
	"packd/internal/store"
)

// Handle is a repository that was opened for a caller. Close it.
type Handle struct {
	*store.Handle
	Access perm.Access
	// Renamed says that the caller asked for it by a path that it no longer has.
	Renamed bool
}

// target is a repository that a caller may read.
type target struct {
	catalog.Entry
	access  perm.Access
	renamed bool
}

// Open opens a repository for a caller who has at least the role needed. One that the caller may
// not read is refused exactly as a missing one is. A former path serves for reading only.
func (h *Host) Open(ctx context.Context, c Caller, path ident.Repo, need perm.Role) (*Handle, error) {
	t, err := h.authorize(ctx, c, path)
	switch {
	case err != nil:
		return nil, err
	case t.renamed && need > perm.Read:
		return nil, errRenamed(path, t.Path)
	case t.access.Role < need:
		return nil, c.lacks(need, t.Path)
	}
	if err := throttle.Admit(ctx, c.User.Name); err != nil {
		return nil, RefusalOf(err)
	}
	return h.open(ctx, c, t)
}

func (h *Host) open(ctx context.Context, c Caller, t target) (*Handle, error) {
	r, err := h.Store.Open(ctx, t.Entry)
	if unreadable, ok := errors.AsType[*store.OpenError](err); ok {
		return nil, &Refusal{Kind: Failed, Message: unreadable.Error()}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, c.notFoundAt(t.Path)
	}
	if err != nil {
		return nil, err
	}
	return &Handle{Handle: r, Access: t.access, Renamed: t.renamed}, nil
}

// authorize is the one place where access is decided.
func (h *Host) authorize(ctx context.Context, c Caller, path ident.Repo) (target, error) {
	record := observe.From(ctx)
	record.Repo = path
	t, err := h.lookUp(ctx, c, path)
	if err == nil {
		record.Repo = t.Path
	}
	if errors.Is(err, fs.ErrNotExist) || err == nil && t.access.Role < perm.Read {
		return target{}, c.notFoundAt(path)
	}
	return t, err
}

// lookUp returns what a path leads to and the caller's role there, which may be none.
func (h *Host) lookUp(ctx context.Context, c Caller, path ident.Repo) (t target, err error) {
	if t.Entry, t.renamed, err = h.resolve(ctx, c, path); err != nil {
		return t, err
	}
	if path.IsNostr() {
		t.access, err = h.nostrAccess(ctx, path)
		return t, err
	}
	t.access, err = h.Accounts.Access(ctx, c.User, t.Entry)
	if c.Protocol == ident.Git && t.access.Public && t.access.GitPush {
		t.access.Role = max(t.access.Role, perm.Write)
	}
	return t, err
}

// resolve takes the path of a preauthorized caller as it is, since that is what was authorized.
func (h *Host) resolve(ctx context.Context, c Caller, path ident.Repo) (e catalog.Entry, renamed bool, err error) {
	e, renamed, err = store.Resolve(ctx, h.Store, h.Catalog, path)
	if err == nil && c.Preauthorized && e.Path != path {
		return catalog.Entry{}, false, catalog.NotFound(path)
	}
	return e, renamed, err
}

// StoredPath returns the spelling under which a repository is stored, or path if there is none.
func (h *Host) StoredPath(ctx context.Context, path ident.Repo) (ident.Repo, error) {
	e, renamed, err := store.Resolve(ctx, h.Store, h.Catalog, path)
	if renamed || errors.Is(err, fs.ErrNotExist) {
		return path, nil
	}
	return e.Path, err
}

func errRenamed(from, to ident.Repo) error {
	return Refuse(Denied, "%s has been renamed to %s: change your remote with `git remote set-url`, and push again", from, to)
}

func (h *Host) nostrAccess(ctx context.Context, path ident.Repo) (perm.Access, error) {
	if h.NostrRepos == nil {
		return perm.Access{}, nil
	}
	if served, err := h.NostrRepos(ctx, path); !served {
		return perm.Access{}, err
	}
	return perm.Nostr, nil
}

// Listing is a repository that a caller may read.
type Listing struct {
	Path ident.Repo
	perm.Access
}

// Visible lists the repositories that a user may read, sorted.
func (h *Host) Visible(ctx context.Context, user account.User) ([]Listing, error) {
	entries, err := h.Store.List(ctx)
	if err != nil {
		return nil, err
	}
	accessTo, err := h.Accounts.AccessTable(ctx, user)
	if err != nil {
		return nil, err
	}
	var visible []Listing
	for _, e := range entries {
		access := accessTo(e)
		if e.Path.IsNostr() {
			if access, err = h.nostrAccess(ctx, e.Path); err != nil {
				return nil, err
			}
		}
		if access.Role >= perm.Read {
			visible = append(visible, Listing{e.Path, access})
		}
	}
	return visible, nil
}

// OpenListed opens a repository that Visible returned, without making it the subject of the request's log line.
func (h *Host) OpenListed(ctx context.Context, c Caller, path ident.Repo) (*Handle, error) {
	record := observe.From(ctx)
	defer func(subject ident.Repo) { record.Repo = subject }(record.Repo)
	return h.Open(ctx, c, path, perm.Read)
}
