package datadir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/gates/pushlog"
	"packd/internal/gates/rules"
	"packd/internal/git/importer"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/records/account"
	"packd/internal/records/catalog"
	"packd/internal/records/lfs"
	"packd/internal/store"
)

// CreateRepo makes an empty repository.
func (d *Dir) CreateRepo(ctx context.Context, path ident.Repo, format object.Format, settings perm.Settings) error {
	if err := path.CheckNew(); err != nil {
		return err
	}
	return d.Store.Create(ctx, store.Creation{Path: path, Format: format, Settings: settings})
}

// Imported describes an import.
type Imported struct {
	Refs     int
	Skipped  int      // a checkout's personal refs
	Warnings []string // about objects that were taken
}

// ImportRepo makes a repository from a local one. progress is told how many of the objects are done.
func (d *Dir) ImportRepo(ctx context.Context, path ident.Repo, from string, settings perm.Settings, progress func(done, total int)) (Imported, error) {
	if err := path.CheckNew(); err != nil {
		return Imported{}, err
	}
	source, err := importer.Open(from)
	if err != nil {
		return Imported{}, err
	}
	defer source.Close()
	imported := Imported{Refs: len(source.Refs), Skipped: source.Skipped}
	options := importer.Options{
		Fsck: d.Config.Current().Fsck.Levels(), Progress: progress,
		Warn: func(text string) { imported.Warnings = append(imported.Warnings, text) },
	}
	fill := func(r *repo.Repo) error { return source.CopyTo(ctx, r, options) }
	err = d.Store.Create(ctx, store.Creation{Path: path, Format: source.Format(), Settings: settings, Fill: fill})
	return imported, err
}

// Repo describes a live repository.
type Repo struct {
	Path ident.Repo `json:"path"`
	perm.Settings
}

// Repos lists the live repositories.
func (d *Dir) Repos(ctx context.Context) ([]Repo, error) {
	entries, err := d.Store.List(ctx)
	repos := make([]Repo, len(entries))
	for i, e := range entries {
		repos[i] = Repo{e.Path, e.Settings}
		repos[i].Public = e.Public || e.Path.IsNostr()
	}
	return repos, err
}

// findManaged finds a repository that is not governed by Nostr events.
func (d *Dir) findManaged(ctx context.Context, path ident.Repo) (catalog.Entry, error) {
	if path.IsNostr() {
		return catalog.Entry{}, fmt.Errorf("%s is governed by its Nostr announcement, not by this command", path)
	}
	return d.find(ctx, path)
}

// find follows no redirect, so that no command acts on a repository that it did not name. It names the new path instead.
func (d *Dir) find(ctx context.Context, path ident.Repo) (catalog.Entry, error) {
	e, renamed, err := store.Resolve(ctx, d.Store, d.Catalog, path)
	if err == nil && renamed {
		return catalog.Entry{}, fmt.Errorf("%w: it has been renamed to %s", catalog.NotFound(path), e.Path)
	}
	return e, err
}

// Grant gives a user a role in a repository, in place of any other.
func (d *Dir) Grant(ctx context.Context, g account.Grant) error {
	e, err := d.findManaged(ctx, g.Repo)
	if err != nil {
		return err
	}
	return d.Accounts.Grant(ctx, e, g.User, g.Role)
}

// Revoke takes a user's role in a repository away.
func (d *Dir) Revoke(ctx context.Context, path ident.Repo, user ident.User) error {
	e, err := d.find(ctx, path)
	if err != nil {
		return err
	}
	return d.Accounts.Revoke(ctx, e, user)
}

// Grants lists one repository's grants, or for an empty path those of all.
func (d *Dir) Grants(ctx context.Context, path ident.Repo) (_ []account.Grant, err error) {
	var e catalog.Entry
	if path == "" {
		err = d.Store.Reconcile(ctx)
	} else {
		e, err = d.find(ctx, path)
	}
	if err != nil {
		return nil, err
	}
	return d.Accounts.Grants(ctx, e.ID)
}

// Pushes lists entries of the push log. A query's Path means the repository that it leads to now or,
// if there is none, whatever was pushed to that path. A path that has neither is an error.
func (d *Dir) Pushes(ctx context.Context, q pushlog.Query) ([]pushlog.Entry, error) {
	if q.Path == "" {
		return d.PushLog.List(ctx, q)
	}
	e, _, err := store.Resolve(ctx, d.Store, d.Catalog, q.Path)
	if err == nil {
		q.Repo, q.Path = e.ID, ""
		return d.PushLog.List(ctx, q)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	latest, err := d.PushLog.List(ctx, pushlog.Query{Path: q.Path, Limit: 1})
	if len(latest) == 0 {
		return nil, cmp.Or(err, catalog.NotFound(q.Path))
	}
	return d.PushLog.List(ctx, q)
}

// View calls use with a snapshot of a live repository: the one with the id or, if that is empty, the one at the path.
func (d *Dir) View(ctx context.Context, id ident.RepoID, path ident.Repo, use func(*repo.Snapshot) error) error {
	if id != "" {
		e, err := d.Catalog.Get(ctx, id)
		if err != nil || e.State != catalog.Live {
			return cmp.Or(err, catalog.NotFound(path))
		}
		path = e.Path
	}
	r, err := store.Open(ctx, d.Store, path)
	if err != nil {
		return err
	}
	defer r.Close()
	if id != "" && r.ID != id {
		return catalog.NotFound(path)
	}
	return r.View(use)
}

// RuleSources returns what rules need to know beyond a repository, to judge a push.
func (d *Dir) RuleSources() rules.Sources { return d.ruleSources(d.LFS.MissingForPush) }

func (d *Dir) ruleSources(missing func(context.Context, ident.RepoID, []byte) (lfs.OID, error)) rules.Sources {
	return rules.Sources{Keys: d.Accounts.Keyring, MissingLFS: func(ctx context.Context, id ident.RepoID, blob []byte) (string, error) {
		oid, err := missing(ctx, id, blob)
		return string(oid), err
	}}
}

// CheckHistory tries the rules on all of a repository's history.
func (d *Dir) CheckHistory(ctx context.Context, path ident.Repo) (found []rules.Violation, err error) {
	e, err := d.find(ctx, path)
	if err != nil {
		return nil, err
	}
	err = d.View(ctx, e.ID, e.Path, func(view *repo.Snapshot) error {
		for violation, err := range rules.Audit(ctx, d.Config.Current().Rules, d.ruleSources(d.LFS.Missing), e, view) {
			if err != nil {
				return fmt.Errorf("check the history of %s: %w", e.Path, err)
			}
			found = append(found, violation)
		}
		return nil
	})
	return found, err
}
