package repo

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"slices"

	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

const (
	// A request indexes this many commits itself. More are left to the background.
	maxInlineCommits = 1000
	commitsPerStep   = 1 << 15
)

// backgroundIndexer lets one repository at a time be indexed in the background.
var backgroundIndexer = make(chan struct{}, 1)

// indexable reports whether commits have their real parents and all their trees: no grafts, and no partial clone.
func (s *Snapshot) indexable() bool { return len(s.grafts.parents) == 0 && !s.Partial() }

// graphWithIndex takes nil for an empty index.
func (s *Snapshot) graphWithIndex(index *reach.Index) *reach.Graph {
	if index == nil || len(s.grafts.parents) > 0 {
		index = emptyIndexes[s.Format()]
	}
	return &reach.Graph{
		Objects: s.objects, Index: index, Grafts: s.grafts.parents, Partial: s.Partial(),
		Limits: &s.repo.options.Limits, Nodes: s.nodes,
	}
}

var emptyIndexes = [...]*reach.Index{object.SHA1: reach.NewIndex(object.SHA1), object.SHA256: reach.NewIndex(object.SHA256)}

// Index is the reachability index as it stands, which may lack the latest commits. Read it under mapped.Guard.
func (s *Snapshot) Index() *reach.Index { return s.graph().Index }

func (s *Snapshot) graph() *reach.Graph {
	s.indexChecked.Do(s.repo.recheckIndexIfChanged)
	return s.graphWithIndex(s.repo.currentIndex())
}

// indexedGraph first indexes the commits below tips that other programs added, if they are few.
// If that fails, the graph still gives the right answers, but reads more objects.
func (s *Snapshot) indexedGraph(ctx context.Context, tips []object.ID) *reach.Graph {
	r := s.repo
	if !r.options.GitDefaults && s.indexable() && !s.objects.Quarantined() && r.index.building.Load() == nil {
		if err := s.indexBelow(ctx, tips, maxInlineCommits, nil); errors.Is(err, reach.ErrTooMany) {
			r.indexInBackground()
		}
		s.rewriteIndexIfDue()
	}
	return s.graph()
}

func (s *Snapshot) indexBelow(ctx context.Context, tips []object.ID, limit int, progress func(done, total int)) error {
	commits, err := s.graph().Unindexed(ctx, tips, limit)
	if err != nil {
		return err
	}
	stored, done := 0, 0
	for _, p := range s.objects.Packs() {
		stored += p.Count()
	}
	for step := range slices.Chunk(commits, commitsPerStep) {
		batch, err := s.graph().DiffCommits(ctx, step, stored)
		if err != nil {
			return err
		}
		s.repo.extendIndex(batch)
		batch.Release()
		done += len(step)
		if progress != nil {
			progress(done, len(commits))
		}
	}
	return nil
}

func (r *Repo) indexInBackground() {
	done := make(chan struct{})
	if !r.index.building.CompareAndSwap(nil, &done) {
		return
	}
	r.retain()
	go func() {
		defer close(done)
		defer r.index.building.Store(nil)
		defer r.Close()
		select {
		case backgroundIndexer <- struct{}{}:
			defer func() { <-backgroundIndexer }()
		case <-r.background.Done():
			return
		}
		if err := r.UpdateIndex(r.background, nil); err != nil && r.background.Err() == nil {
			slog.Warn("indexing failed", "repository", r.dir, "error", err)
		}
	}()
}

// UpdateIndex indexes all that refs reach, and compacts or repairs the index's file. progress may be nil.
func (r *Repo) UpdateIndex(ctx context.Context, progress func(done, total int)) error {
	s, err := r.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	if !s.indexable() {
		return nil
	}
	r.reloadIndexIfChanged()
	_ = r.currentIndex().Verify() // a damaged one is given up at its next use
	if err := s.indexBelow(ctx, s.Tips(refs.Scope{}), math.MaxInt, progress); err != nil {
		return err
	}
	if err := r.rewriteIndex(ctx, 0); err != nil {
		return err
	}
	return r.newerIndexError()
}
