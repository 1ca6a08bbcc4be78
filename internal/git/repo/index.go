package repo

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

const (
	indexFile = "packd-reach"
	// A request indexes this many commits itself. More are left to the background.
	maxInlineCommits = 1000
	commitsPerStep   = 1 << 15
	maxIndexRecords  = 256
)

// backgroundIndexer lets one repository at a time be indexed in the background.
var backgroundIndexer = make(chan struct{}, 1)

// indexCache holds a repository's reachability index, and keeps its file up to date. The file is
// a cache: it is appended to without a sync, and a failure to write it fails no request.
type indexCache struct {
	current atomic.Pointer[reach.Index]

	mu       sync.Mutex
	records  int
	size     int64 // of the file, as we left it
	fileErr  error // why the file cannot be appended to
	building atomic.Pointer[chan struct{}]
}

func (cache *indexCache) loaded() *reach.Index { return cache.current.Load() }

func (cache *indexCache) footprint() int64 {
	if index := cache.loaded(); index != nil {
		return index.MemorySize()
	}
	return 0
}

func (cache *indexCache) wait() {
	if done := cache.building.Load(); done != nil {
		<-*done
	}
}

func (r *Repo) indexPath() string { return filepath.Join(r.commonDir, indexFile) }

func (r *Repo) currentIndex() *reach.Index {
	if index := r.index.loaded(); index != nil {
		return index
	}
	r.index.mu.Lock()
	defer r.index.mu.Unlock()
	if r.index.loaded() == nil {
		r.loadIndex()
	}
	return r.index.loaded()
}

func (r *Repo) loadIndex() {
	cache := &r.index
	index := reach.NewIndex(r.format)
	cache.records, cache.size = 0, 0
	cache.fileErr = func() (err error) {
		defer mapped.Guard(mapped.Arm(), &err)
		file, _, err := mapped.Open(r.indexPath())
		if err != nil {
			return err
		}
		defer file.Release()
		cache.size = int64(len(file.Data))
		index, cache.records, err = reach.Load(file.Data, r.format)
		return err
	}()
	if errors.Is(cache.fileErr, reach.ErrNewerIndex) && !r.options.GitDefaults {
		slog.Warn("keeping the index in memory only", "repository", r.dir, "error", cache.fileErr)
	}
	cache.current.Store(index)
}

func (r *Repo) extendIndex(batch *reach.Batch) {
	r.currentIndex()
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	before := cache.loaded()
	after := before.Extend(batch)
	cache.current.Store(after)
	if after.Commits() == before.Commits() {
		return
	}
	if _, err := os.Stat(r.indexPath()); cache.fileErr != nil || err != nil {
		_ = r.saveIndex() // remembered in fileErr, and tried again
		return
	}
	record := after.Since(before.Commits()).AppendRecord(nil)
	file, err := r.options.FS.Append(r.indexPath(), 0o666)
	if err == nil {
		_, err = file.Write(record)
		err = errors.Join(err, file.Close())
	}
	cache.fileErr = err
	cache.records++
	cache.size += int64(len(record))
}

// saveIndex writes the whole index as one record.
func (r *Repo) saveIndex() error {
	cache := &r.index
	if !errors.Is(cache.fileErr, reach.ErrNewerIndex) {
		content := cache.loaded().Since(0).AppendRecord(reach.FileHeader(r.format))
		cache.fileErr = r.replaceCache(r.indexPath(), content)
		cache.records, cache.size = 1, int64(len(content))
	}
	return cache.fileErr
}

// replaceCache writes the file in a workspace first, so that what a crash leaves is cleaned up.
func (r *Repo) replaceCache(path string, content []byte) error {
	stage, err := r.NewWorkspace()
	if err != nil {
		return err
	}
	defer stage.Close()
	temp := durable.TempName(stage.Dir(), "tmp_")
	file, err := r.options.FS.Create(temp, 0o666)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Close(), r.sharing.Apply(temp)); err != nil {
		return err
	}
	return r.options.FS.Rename(temp, path)
}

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

// Index is the reachability index as it stands, which may lack the latest commits.
func (s *Snapshot) Index() *reach.Index { return s.graph().Index }

// IndexPath is the file of a bare repository's index.
func IndexPath(dir string) string { return filepath.Join(dir, indexFile) }

// Indexed reports whether a repository has an index file, without opening it.
func Indexed(dir string) bool {
	_, err := os.Stat(IndexPath(dir))
	return err == nil
}

func (s *Snapshot) graph() *reach.Graph { return s.graphWithIndex(s.repo.currentIndex()) }

// indexedGraph first indexes the commits below tips that other programs added, if they are few.
// If that fails, the graph still gives the right answers, but reads more objects.
func (s *Snapshot) indexedGraph(ctx context.Context, tips []object.ID) *reach.Graph {
	r := s.repo
	if !r.options.GitDefaults && s.indexable() && !s.objects.Quarantined() && r.index.building.Load() == nil {
		if err := s.indexBelow(ctx, tips, maxInlineCommits, nil); errors.Is(err, reach.ErrTooMany) {
			r.indexInBackground()
		}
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
	if err := s.indexBelow(ctx, s.Tips(refs.Scope{}), math.MaxInt, progress); err != nil {
		return err
	}
	return r.CompactIndex()
}

// CompactIndex rewrites the index's file if it is lost, damaged, or has too many records.
func (r *Repo) CompactIndex() error {
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	index := cache.loaded()
	if index == nil {
		return nil
	}
	// A larger index may have more records, so that the cost of rewriting per push stays constant.
	fragmented := cache.records > maxIndexRecords+index.Commits()/16
	// A release that abridged no commits may have written far more than the index holds.
	bloated := cache.size > 4*index.MemorySize()+1<<20
	if _, err := os.Stat(r.indexPath()); index.Commits() > 0 && (err != nil || cache.fileErr != nil || fragmented || bloated) {
		return r.saveIndex()
	}
	return nil
}

// reloadIndexIfChanged loads the index file if another process has written to it.
func (r *Repo) reloadIndexIfChanged() {
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if info, err := os.Stat(r.indexPath()); cache.loaded() == nil || err == nil && info.Size() != cache.size {
		r.loadIndex()
	}
}

// DropIndex forgets the index, and with it the ids of commits that have been pruned.
func (r *Repo) DropIndex() error {
	r.reloadIndexIfChanged()
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if errors.Is(cache.fileErr, reach.ErrNewerIndex) {
		return cache.fileErr
	}
	if err := r.options.FS.Remove(r.indexPath()); err != nil && !filestamp.IsAbsent(err) {
		return err
	}
	r.loadIndex()
	return nil
}
