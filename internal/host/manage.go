package host

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/records/account"
)

// Creation describes a new repository.
type Creation struct {
	Format   object.Format
	Settings account.Settings
	Owner    ident.User // is granted admin; may be anonymous
	// Fill, if set, gives the repository its content before anyone can see it.
	Fill func(*repo.Repo) error
}

// Create makes a repository, whole or not at all. A path that is taken is fs.ErrExist.
// It does not check that the path is unreserved.
func (h *Host) Create(ctx context.Context, path ident.Repo, c Creation) error {
	if err := h.requireFree(ctx, path); err != nil {
		return err
	}
	stage, err := h.disk.stage()
	if err != nil {
		return err
	}
	defer stage.close()
	dir := filepath.Join(stage.dir, "new.git")
	if err := h.initialize(dir, c); err != nil {
		return err
	}
	// Rows may be left from a directory that was deleted by hand. They go before there is anything to read.
	if err := h.resetIfFree(ctx, path); err != nil {
		return err
	}
	if err := h.store.Add(ctx, path, dir); errors.Is(err, fs.ErrExist) {
		return taken(path)
	} else if err != nil {
		return err
	}
	return h.Accounts.ResetRepo(ctx, path, c.Settings, c.Owner)
}

func (h *Host) initialize(dir string, c Creation) error {
	if err := repo.Init(dir, c.Format, h.repoOptions); err != nil || c.Fill == nil {
		return err
	}
	r, err := repo.Open(dir, repo.Options{Limits: limits.None()})
	if err != nil {
		return err
	}
	defer r.Close()
	return c.Fill(r)
}

func (h *Host) resetIfFree(ctx context.Context, path ident.Repo) error {
	if err := h.requireFree(ctx, path); err != nil {
		return err
	}
	return h.Accounts.ResetRepo(ctx, path, account.Settings{}, ident.Anonymous)
}

func (h *Host) requireFree(ctx context.Context, path ident.Repo) error {
	exists, err := h.Exists(ctx, path)
	if exists {
		return taken(path)
	}
	return err
}

// Require returns fs.ErrNotExist, in words for a command's user, unless there is a repository at path.
func (h *Host) Require(ctx context.Context, path ident.Repo) error {
	exists, err := h.Exists(ctx, path)
	if err == nil && !exists {
		return missing(path)
	}
	return err
}

// Remove deletes a repository with its settings and grants.
func (h *Host) Remove(ctx context.Context, path ident.Repo) error {
	if err := h.Require(ctx, path); err != nil {
		return err
	}
	defer h.forgetter(ctx, path)()
	if err := h.store.Remove(ctx, path); err != nil {
		return err
	}
	return h.moved(context.WithoutCancel(ctx), path, "")
}

// Rename moves a repository with its settings and grants. They are copied first and dropped last,
// so it has them wherever a crash leaves it.
func (h *Host) Rename(ctx context.Context, from, to ident.Repo) error {
	if err := errors.Join(h.Require(ctx, from), h.requireFree(ctx, to)); err != nil {
		return err
	}
	ctx = context.WithoutCancel(ctx)
	if err := h.Accounts.CopyRepo(ctx, from, to); err != nil {
		return err
	}
	defer h.forgetter(ctx, from)()
	if err := h.store.Rename(ctx, from, to); err != nil {
		return errors.Join(err, h.resetIfFree(ctx, to))
	}
	return h.moved(ctx, from, to)
}

func (h *Host) moved(ctx context.Context, from, to ident.Repo) error {
	err := h.Accounts.ResetRepo(ctx, from, account.Settings{}, ident.Anonymous)
	for _, follow := range h.Followers {
		err = errors.Join(err, follow(ctx, from, to))
	}
	return err
}

// forgetter returns a function that drops a repository from the pool, which would otherwise keep
// its files mapped. It works after the repository has gone.
func (h *Host) forgetter(ctx context.Context, path ident.Repo) func() {
	dir, err := h.store.Locate(ctx, path)
	if err != nil {
		return func() {}
	}
	return func() { h.pool.Forget(dir) }
}

// recover settles the first pushes of processes that died, and removes their staging directories.
func (h *Host) recover(ctx context.Context) error {
	markers, err := h.disk.sweep()
	for path, m := range markers {
		err = errors.Join(err, h.endTrial(ctx, path, m))
	}
	return err
}
