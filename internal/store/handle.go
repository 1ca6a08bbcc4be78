package store

import (
	"context"
	"fmt"
	"sync"

	"packd/internal/base/ident"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
)

// Handle is an open repository. Close it.
type Handle struct {
	*repo.Repo
	ID   ident.RepoID
	Path ident.Repo

	close func()
}

// NewHandle is for implementations. release, if not nil, is called after r is closed.
func NewHandle(r *repo.Repo, e catalog.Entry, release func()) *Handle {
	return &Handle{Repo: r, ID: e.ID, Path: e.Path, close: sync.OnceFunc(func() {
		r.Close()
		if release != nil {
			release()
		}
	})}
}

// Close releases the repository. It may be called more than once.
func (h *Handle) Close() { h.close() }

// View calls use with a snapshot.
func (h *Handle) View(use func(*repo.Snapshot) error) error {
	view, err := h.Snapshot()
	if err != nil {
		return fmt.Errorf("read %s: %w", h.Path, err)
	}
	defer view.Close()
	return use(view)
}

// Open finds a repository and opens it.
func Open(ctx context.Context, s Store, path ident.Repo) (*Handle, error) {
	e, err := s.Find(ctx, path)
	if err != nil {
		return nil, err
	}
	return s.Open(ctx, e)
}

// OpenError says why a repository's files cannot be opened. Its Reason is fit for the repository's readers.
type OpenError struct {
	Reason string // without the server's paths
	Cause  error
}

func (e *OpenError) Error() string { return "the repository cannot be opened: " + e.Reason }
func (e *OpenError) Unwrap() error { return e.Cause }
