// Package importer copies a local repository into a new one, checking every object as a push would.
package importer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/git/fsck"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// personal are the refs of a checkout that belong to its user rather than to the project.
var personal = []string{"refs/remotes/", "refs/stash", "refs/prefetch/", "refs/bisect/", "refs/worktree/", "refs/rewritten/"}

// Source is a repository to copy. It is only read.
type Source struct {
	Refs    []refs.Ref // what will be copied
	Skipped int        // personal refs that will not be

	repo *repo.Repo
	view *repo.Snapshot
}

// Open opens a bare repository or a checkout. Close it.
func Open(dir string) (*Source, error) {
	gitDir := findGitDir(dir)
	r, err := repo.Open(gitDir, repo.Options{GitDefaults: true, Limits: limits.None()})
	if errors.Is(err, repo.ErrNotRepository) {
		return nil, fmt.Errorf("%s is not a Git repository: name a bare one, or the top of a checkout", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	view, err := r.Snapshot()
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("read %s: %w", dir, err)
	}
	s := &Source{repo: r, view: view}
	bare, err := view.Config.Bool("core.bare", gitDir == dir)
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("read the configuration of %s: %w", dir, err)
	}
	for ref := range view.Refs.All("refs/") {
		if !bare && slices.ContainsFunc(personal, ref.Name.Under) {
			s.Skipped++
		} else {
			s.Refs = append(s.Refs, ref)
		}
	}
	return s, nil
}

func findGitDir(dir string) string {
	dotGit := filepath.Join(dir, ".git")
	text, err := os.ReadFile(dotGit)
	if errors.Is(err, os.ErrNotExist) {
		return dir
	}
	target, linked := strings.CutPrefix(strings.TrimRight(string(text), "\r\n"), "gitdir: ")
	switch {
	case !linked:
		return dotGit
	case filepath.IsAbs(target):
		return target
	}
	return filepath.Join(dir, target)
}

// Close releases the source.
func (s *Source) Close() {
	s.view.Close()
	s.repo.Close()
}

// Format is the source's object format, which the copy must have too.
func (s *Source) Format() object.Format { return s.view.Format() }

// Options say how objects are checked, and who is told of the work.
type Options struct {
	Fsck     fsck.Levels // these override the source's settings, which somebody else may have written
	Warn     func(string)
	Progress func(done, total int)
}

// CopyTo fills an empty repository with the refs, all that they reach, HEAD and the description.
func (s *Source) CopyTo(ctx context.Context, target *repo.Repo, options Options) error {
	if len(s.Refs) > 0 {
		if err := s.copyHistory(ctx, target, options); err != nil {
			return err
		}
	}
	var links []refs.Update
	head := refs.Ref{Name: refs.Head, Target: s.defaultBranch()}
	for _, ref := range append([]refs.Ref{head}, s.Refs...) {
		if ref.Target != "" {
			links = append(links, refs.Update{Name: ref.Name, Target: ref.Target, SkipOldCheck: true})
		}
	}
	if err := commit(ctx, target, nil, links); err != nil {
		return err
	}
	if err := s.copyHiddenRefs(target); err != nil {
		return fmt.Errorf("copy the hideRefs settings: %w", err)
	}
	if err := s.copyDescription(target, options.Warn); err != nil {
		return fmt.Errorf("copy the description: %w", err)
	}
	return nil
}

func (s *Source) copyHistory(ctx context.Context, target *repo.Repo, options Options) error {
	var tips []object.ID
	var updates []refs.Update
	for _, ref := range s.Refs {
		tips = append(tips, ref.ID)
		if ref.Target == "" {
			updates = append(updates, refs.Update{Name: ref.Name, Old: s.Format().Zero(), New: ref.ID})
		}
	}
	empty, err := target.Snapshot()
	if err != nil {
		return fmt.Errorf("read the new repository: %w", err)
	}
	defer empty.Close()
	checks, err := fsck.SettingsFrom(s.view.Config, s.repo.Dir(), "receive.fsck", true)
	if err != nil {
		return fmt.Errorf("read the source's fsck settings: %w", err)
	}
	if err := checks.SetLevels(options.Fsck); err != nil {
		return err
	}
	checks.Warn = options.Warn
	q, err := empty.NewQuarantine(repo.QuarantineOptions{Fsck: fsck.New(s.Format(), checks), Progress: options.Progress})
	if err != nil {
		return fmt.Errorf("create a quarantine: %w", err)
	}
	defer q.Close()
	if err := s.transfer(ctx, q, tips); err != nil {
		return err
	}
	if err := s.migrate(ctx, q, target, tips); err != nil {
		return err
	}
	return commit(ctx, target, q, updates)
}

func (s *Source) transfer(ctx context.Context, q *repo.Quarantine, tips []object.ID) error {
	reader, writer := io.Pipe()
	written := make(chan error, 1)
	go func() {
		err := s.view.WritePack(ctx, writer, repo.PackRequest{Query: reach.Query{Wants: tips}, OfsDelta: true})
		writer.CloseWithError(err)
		written <- err
	}()
	err := q.Receive(ctx, reader)
	reader.Close()
	switch cause := <-written; {
	case errors.Is(cause, object.ErrMissing) && s.view.Partial():
		return fmt.Errorf("the source is a partial clone, so clone it again in full: %w", cause)
	case cause != nil && !errors.Is(cause, io.ErrClosedPipe):
		return fmt.Errorf("read the source: %w", cause)
	case err != nil:
		return fmt.Errorf("copy the objects: %w", err)
	}
	return nil
}

func (s *Source) migrate(ctx context.Context, q *repo.Quarantine, target *repo.Repo, tips []object.ID) error {
	connections, err := q.Connect(ctx, tips, s.view.Shallow())
	if err != nil {
		return fmt.Errorf("check connectivity: %w", err)
	}
	for i, connection := range connections {
		if connection.Err != nil {
			return fmt.Errorf("check the history of %s: %w", s.Refs[i].Name, connection.Err)
		}
	}
	roots := q.ShallowChange(tips).Roots
	if err := q.Migrate(ctx, tips); err != nil {
		return fmt.Errorf("move the objects out of quarantine: %w", err)
	}
	if err := target.AddShallow(roots); err != nil {
		return fmt.Errorf("write the shallow file: %w", err)
	}
	return nil
}

func commit(ctx context.Context, target *repo.Repo, q *repo.Quarantine, updates []refs.Update) error {
	if len(updates) == 0 {
		return nil
	}
	for i, err := range target.Commit(ctx, repo.Change{Quarantine: q, Transaction: refs.Transaction{Updates: updates}}) {
		if err != nil {
			return fmt.Errorf("write the ref %s: %w", updates[i].Name, err)
		}
	}
	return nil
}
