package grasp

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/store"
)

// create makes an empty repository, unless one is there.
func (s *Service) create(ctx context.Context, path ident.Repo) error {
	if err := s.Repos.Create(ctx, store.Creation{Path: path, Format: format}); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// open creates the copy again, empty, if an operator has removed its directory.
func (s *Service) open(ctx context.Context, path ident.Repo) (*store.Handle, error) {
	r, missing := store.Open(ctx, s.Repos, path)
	if !errors.Is(missing, fs.ErrNotExist) {
		return r, missing
	}
	var id identifier
	found, err := s.DB.Lookup(ctx, `SELECT p.identifier FROM grasp_copies c JOIN grasp_projects p ON p.project = c.project
		WHERE c.path = $1`, []any{string(path)}, &id)
	if !found {
		return nil, cmp.Or(err, missing)
	}
	err = s.write(ctx, func(ed *edit) {
		ed.touch(id)
		ed.exec(`UPDATE grasp_copies SET applied = $1, head = '', size = 0 WHERE path = $2`, noState[:], string(path))
	})
	if err == nil {
		err = s.create(ctx, path)
	}
	if err != nil {
		return nil, err
	}
	return store.Open(ctx, s.Repos, path)
}

// withSnapshot calls read with a current snapshot of a repository.
func (s *Service) withSnapshot(ctx context.Context, path ident.Repo, read func(*repo.Snapshot) error) error {
	r, err := s.open(ctx, path)
	if err != nil {
		return err
	}
	defer r.Close()
	return r.View(read)
}

// missingTips returns those of the tips that a repository does not have with all of their history.
// It counts what no ref reaches any more, so only the repository's maintainers may ask.
func missingTips(ctx context.Context, view *repo.Snapshot, tips []object.ID) ([]object.ID, error) {
	stored := keep(tips, view.Has)
	missing := keep(tips, func(id object.ID) bool { return !view.Has(id) })
	if len(stored) == 0 {
		return missing, nil
	}
	quarantine, err := view.NewQuarantine(repo.QuarantineOptions{InMemory: true})
	if err != nil {
		return nil, err
	}
	defer quarantine.Close()
	connections, err := quarantine.Connect(ctx, stored, nil)
	for i, connection := range connections {
		if connection.Err != nil {
			missing = append(missing, stored[i])
		}
	}
	return missing, err
}

// canFetch reports whether anyone could fetch the tips from a repository. Whoever can sign an event
// can have these copied, so nothing else may be.
func canFetch(ctx context.Context, view *repo.Snapshot, tips []object.ID) (bool, error) {
	if slices.ContainsFunc(tips, func(id object.ID) bool { return !view.Has(id) }) {
		return false, nil
	}
	hidden, err := view.Unreachable(ctx, refs.NewScope(view.Config, "uploadpack", ""), tips)
	return err == nil && len(hidden) == 0, err
}

// findSource returns the first of the repositories from which all the tips can be fetched.
// Some may belong to other owners, so one that cannot be read is skipped.
func (s *Service) findSource(ctx context.Context, candidates []ident.Repo, tips []object.ID) (source ident.Repo, found bool, err error) {
	for _, path := range candidates {
		public, err := s.Serves(ctx, path)
		if err != nil {
			return "", false, err
		}
		if !public {
			continue
		}
		err = s.withSnapshot(ctx, path, func(view *repo.Snapshot) (err error) {
			found, err = canFetch(ctx, view, tips)
			return err
		})
		if found || ctx.Err() != nil {
			return path, found, ctx.Err()
		}
		if err != nil {
			s.Log.Warn("cannot search a repository for an event's commits", "repo", path, "error", err)
		}
	}
	return "", false, nil
}

// writePack sends from a move's source what its target lacks.
func (s *Service) writePack(ctx context.Context, w io.Writer, m move) error {
	var haves []object.ID
	err := s.withSnapshot(ctx, m.target, func(view *repo.Snapshot) error {
		for ref := range view.Refs.All("refs/") {
			haves = append(haves, ref.ID)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.withSnapshot(ctx, m.source, func(view *repo.Snapshot) error {
		query := reach.Query{Wants: m.missing, Haves: keep(haves, view.Has)}
		return view.WritePack(ctx, w, repo.PackRequest{Query: query, OfsDelta: true})
	})
}
