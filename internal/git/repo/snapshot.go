package repo

import (
	"context"
	"errors"
	"io"
	"math"
	"path/filepath"
	"slices"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

// Snapshot is a repository at one moment. It is an object.Reader, and safe for concurrent use.
type Snapshot struct {
	Refs   *refs.Snapshot
	Config *gitconfig.Config

	repo    *Repo
	objects *odb.View
	grafts  *grafts
	nodes   *reach.NodeCache

	indexChecked, closed sync.Once
}

// Snapshot returns the repository as it is now. Close it.
func (r *Repo) Snapshot() (*Snapshot, error) { return r.snapshot(r.refs.Snapshot, r.objects.View) }

// RefSnapshot is a cheaper Snapshot for callers that mainly read refs. Its Alternates may be out of date.
func (r *Repo) RefSnapshot() (*Snapshot, error) {
	return r.snapshot(r.refs.Snapshot, r.objects.CachedView)
}

// SnapshotAfterCommit is a cheaper RefSnapshot for a caller whose Commit has just moved a ref.
// It may lack what others have changed since.
func (r *Repo) SnapshotAfterCommit() (*Snapshot, error) {
	if r.options.Backend != nil {
		return r.RefSnapshot()
	}
	return r.snapshot(r.refs.SnapshotAfterCommit, r.objects.CachedView)
}

func (r *Repo) snapshot(readRefs func() (*refs.Snapshot, error), view func() (*odb.View, error)) (*Snapshot, error) {
	// Refs are read first, because objects arrive before the refs that name them.
	r.snapshotMu.RLock()
	current, err := readRefs()
	r.snapshotMu.RUnlock()
	if err != nil {
		return nil, err
	}
	grafts, err := r.readGrafts()
	if err != nil {
		return nil, err
	}
	objects, err := view()
	if err != nil {
		return nil, err
	}
	return &Snapshot{Refs: current, Config: r.config, repo: r.retain(), objects: objects, grafts: grafts, nodes: &reach.NodeCache{}}, nil
}

// WithSnapshotsBlocked makes snapshots wait while several ref transactions run, so that they see none or all.
// The transactions must take no snapshot of the Repo themselves.
func (r *Repo) WithSnapshotsBlocked(transactions func() error) error {
	r.snapshotMu.Lock()
	defer r.snapshotMu.Unlock()
	return transactions()
}

// Close releases the snapshot's packs. Nothing may be reading from it.
func (s *Snapshot) Close() {
	s.closed.Do(func() {
		s.objects.Close()
		s.repo.Close()
	})
}

// Repo is the repository that the snapshot is of.
func (s *Snapshot) Repo() *Repo { return s.repo }

// Format is the hash function that names its objects.
func (s *Snapshot) Format() object.Format { return s.repo.format }

// Objects is the snapshot's view of packs and loose files.
func (s *Snapshot) Objects() *odb.View { return s.objects }

// Has reports whether an object is stored, reachable or not.
func (s *Snapshot) Has(id object.ID) bool { return s.objects.Has(id) }

// Stat implements object.Reader.
func (s *Snapshot) Stat(id object.ID) (object.Type, int64, error) { return s.objects.Stat(id) }

// Read implements object.Reader.
func (s *Snapshot) Read(id object.ID) (object.Type, []byte, error) { return s.objects.Read(id) }

// Stream implements object.Reader.
func (s *Snapshot) Stream(id object.ID) (object.Type, int64, io.ReadCloser, error) {
	return s.objects.Stream(id)
}

// Abbreviate returns an unambiguous prefix of at least length digits; 0 is Git's automatic length.
func (s *Snapshot) Abbreviate(id object.ID, length int) string {
	return s.objects.Abbreviate(id, length)
}

// WithPrefix returns the stored objects whose ids begin with the lowercase hex digits.
func (s *Snapshot) WithPrefix(prefix string) []object.ID {
	ids, _ := s.objects.WithPrefix(prefix, math.MaxInt) // what is not hexadecimal matches nothing
	return ids
}

// Shallow lists, in order, the commits whose parents the repository lacks.
func (s *Snapshot) Shallow() []object.ID { return s.grafts.shallow }

// Grafts returns the lines of info/grafts: each is a commit, then the parents that replace its own.
func (s *Snapshot) Grafts() [][]object.ID { return s.grafts.listed }

// Alternates lists the object directories that the repository borrows from.
func (s *Snapshot) Alternates() []string { return s.objects.Dirs()[1:] }

// Size is that of the repository's own packs.
func (s *Snapshot) Size() (size limits.Bytes) {
	own, objects := s.repo.PackDir(), s.objects
	if objects.Outdated() {
		if now, err := s.repo.objects.View(); err == nil {
			defer now.Close()
			objects = now
		}
	}
	for _, p := range objects.Packs() {
		if filepath.Dir(p.Stem()) == own {
			size += limits.Bytes(p.Info().Size())
		}
	}
	return size
}

// Partial reports whether the repository is a partial clone, which may lack trees and blobs.
func (s *Snapshot) Partial() bool {
	_, named := s.Config.Get("extensions.partialclone")
	return named || s.objects.Partial()
}

// Peel follows annotated tags to what they name.
func (s *Snapshot) Peel(id object.ID) (object.ID, object.Type, error) {
	s.indexChecked.Do(s.repo.recheckIndexIfChanged)
	return s.graphWithIndex(s.repo.index.loaded()).Peel(id, nil)
}

// PeelRef returns what a ref's annotated tag leads to, or zero if the ref names no tag.
func (s *Snapshot) PeelRef(ref refs.Ref) (object.ID, error) {
	if ref.PeelKnown {
		return ref.Peeled, nil
	}
	peeled, _, err := s.Peel(ref.ID)
	if err != nil || peeled == ref.ID {
		return s.Format().Zero(), err
	}
	return peeled, nil
}

// Node returns a commit's tree, date and parents, with grafts applied.
func (s *Snapshot) Node(id object.ID) (reach.Node, error) { return s.graph().Node(id) }

// IsAncestor reports whether a commit is another, or one of its ancestors. Tags are followed.
func (s *Snapshot) IsAncestor(ctx context.Context, ancestor, descendant object.ID) (bool, error) {
	ids := []object.ID{ancestor, descendant}
	g := s.indexedGraph(ctx, ids)
	for i, id := range ids {
		commit, kind, err := g.Peel(id, nil)
		if err == nil && kind != object.TypeCommit {
			err = object.TypeError{ID: commit, Got: kind, Want: object.TypeCommit}
		}
		if err != nil {
			return false, err
		}
		ids[i] = commit
	}
	return reach.NewClosure(ids[1:]).ContainsFast(ctx, g, ids[0])
}

// Commits lists, children first, exactly the commits that tips reach and exclude does not.
// Tags are followed, and those that lead to no commit are skipped.
func (s *Snapshot) Commits(ctx context.Context, tips, exclude []object.ID) ([]object.ID, error) {
	return s.indexedGraph(ctx, tips).Commits(ctx, tips, exclude)
}

// NewObjects lists all objects that tips reach and exclude does not, and maybe some that it does.
func (s *Snapshot) NewObjects(ctx context.Context, tips, exclude []object.ID) ([]object.ID, error) {
	var ids []object.ID
	err := s.withSelection(ctx, reach.Query{Wants: tips, Haves: exclude}, func(selection *reach.Selection) error {
		ids = make([]object.ID, 0, selection.Count())
		for o := range selection.All() {
			ids = append(ids, o.ID)
		}
		return nil
	})
	return ids, err
}

// AllReach reports whether negotiation may stop: each want leads to something that the client has.
func (s *Snapshot) AllReach(ctx context.Context, wants, haves []object.ID) (bool, error) {
	return s.indexedGraph(ctx, wants).AllReach(ctx, wants, haves)
}

// Select finds the objects of a fetch, for a caller who will ask about many. Read the result under mapped.Guard.
func (s *Snapshot) Select(ctx context.Context, query reach.Query) (*reach.Selection, error) {
	_ = s.Index().Verify() // a damaged one is given up now, and not halfway through the caller's work
	return s.indexedGraph(ctx, slices.Concat(query.Wants, query.Haves)).Select(ctx, query)
}

// withSelection passes the objects of a fetch to use, and again if the index proves damaged meanwhile.
func (s *Snapshot) withSelection(ctx context.Context, query reach.Query, use func(*reach.Selection) error) error {
	try := func(g *reach.Graph) error {
		selection, err := g.Select(ctx, query)
		if err != nil {
			return err
		}
		return selection.Index().Read(func() error { return use(selection) })
	}
	err := try(s.indexedGraph(ctx, slices.Concat(query.Wants, query.Haves)))
	if errors.Is(err, reach.ErrDamagedIndex) {
		return try(s.graphWithIndex(nil))
	}
	return err
}
