package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"packd/internal/base/durable"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
)

// Opening an index reads its tail, so a file whose tail is longer than this is written again.
const (
	maxTailRecords = 64
	maxTailObjects = 2048
)

// A rewrite costs as much as the index is large, so the next waits this many times as long as the last took.
const (
	rewritePauseFactor = 100
	minRewritePause    = time.Second
	failedRewritePause = 10 * time.Minute
)

// backgroundRewriter lets one index at a time be rewritten in the background.
var backgroundRewriter = make(chan struct{}, 1)

// rewriteDue reports whether the index's file is unwritten, damaged, of an earlier version, or slow to use.
func (r *Repo) rewriteDue(packs []*pack.File, maxRecords int) bool {
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	index := cache.loaded()
	if index == nil || index.Commits() == 0 || errors.Is(cache.fileErr, reach.ErrNewerIndex) {
		return false
	}
	return cache.fileErr != nil || cache.file.Old || cache.file.Records > maxRecords ||
		index.TailObjects() > maxTailObjects || index.LacksOrders(packs)
}

// CompactIndex writes the index's file again, if that makes it quicker to use. A repository in a Pool does so by itself.
func (r *Repo) CompactIndex(ctx context.Context) error { return r.rewriteIndex(ctx, maxTailRecords) }

// rewriteIndexIfDue is cheap enough for every request.
func (s *Snapshot) rewriteIndexIfDue() {
	r := s.repo
	if r.index.pooled && !r.index.rewritePending.Load() && r.rewriteDue(s.objects.Packs(), maxTailRecords) {
		r.rewriteIndexLater()
	}
}

func (r *Repo) rewriteIndexLater() {
	cache := &r.index
	if r.background.Err() != nil || cache.rewritePending.Swap(true) {
		return
	}
	cache.rewrites.Go(func() {
		defer cache.rewritePending.Store(false)
		cache.mu.Lock()
		pause := time.Until(cache.nextRewrite)
		cache.mu.Unlock()
		select {
		case <-time.After(pause):
		case <-r.background.Done():
			return
		}
		select {
		case backgroundRewriter <- struct{}{}:
			defer func() { <-backgroundRewriter }()
		case <-r.background.Done():
			return
		}
		// It took no reference while it waited, so that the pool could evict the repository.
		if !r.tryRetain() {
			return
		}
		defer r.Close()
		err := r.rewriteIndex(r.background, maxTailRecords)
		// The next request gives up a damaged index, and says so.
		if err != nil && r.background.Err() == nil && !errors.Is(err, reach.ErrDamagedIndex) {
			slog.Warn("could not write an index", "repository", r.dir, "error", err)
			cache.pauseRewrites(failedRewritePause)
		}
	})
}

func (r *Repo) tryRetain() bool {
	for {
		count := r.references.Load()
		if count == 0 {
			return false
		}
		if r.references.CompareAndSwap(count, count+1) {
			return true
		}
	}
}

// rewriteIndex writes the file again if that is due. Requests go on meanwhile, and may extend the index.
func (r *Repo) rewriteIndex(ctx context.Context, maxRecords int) error {
	cache := &r.index
	cache.rewriteMu.Lock()
	defer cache.rewriteMu.Unlock()
	if cache.loaded() == nil {
		return nil
	}
	r.reloadIndexIfChanged()
	objects, err := r.objects.View()
	if err != nil {
		return err
	}
	defer objects.Close()
	r.currentIndex()
	if !r.rewriteDue(objects.Packs(), maxRecords) {
		return nil
	}
	began := time.Now()
	defer func() { cache.pauseRewrites(max(minRewritePause, rewritePauseFactor*time.Since(began))) }()

	cache.mu.Lock()
	index, loads := cache.loaded(), cache.loads
	cache.mu.Unlock()
	staged, err := r.stageIndex(ctx, index, objects.Packs())
	if err != nil {
		return fmt.Errorf("write the reachability index: %w", err)
	}
	defer staged.close()
	// Some file systems flush a file that replaces another, and pushes would wait for that under the lock.
	if err := staged.file.Sync(); err != nil {
		return fmt.Errorf("sync the reachability index: %w", err)
	}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.loads != loads || r.indexFileChanged() || ctx.Err() != nil {
		return ctx.Err()
	}
	return r.installIndex(staged)
}

func (cache *indexCache) pauseRewrites(pause time.Duration) {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	cache.nextRewrite = time.Now().Add(pause)
}

// stagedIndex is a new file in a workspace, so that what a crash leaves is cleaned up.
type stagedIndex struct {
	workspace *Workspace
	path      string
	file      durable.File
	commits   int
}

func (s *stagedIndex) close() {
	_ = s.file.Close() // if it lost data, the checksums tell
	s.workspace.Close()
}

func (r *Repo) stageIndex(ctx context.Context, index *reach.Index, packs []*pack.File) (*stagedIndex, error) {
	workspace, err := r.NewWorkspace()
	if err != nil {
		return nil, err
	}
	staged := &stagedIndex{workspace: workspace, path: durable.TempName(workspace.Dir(), "tmp_"), commits: index.Commits()}
	if staged.file, err = r.options.FS.Create(staged.path, 0o666); err != nil {
		workspace.Close()
		return nil, err
	}
	if err := index.WriteFile(cancellableWriter{ctx, staged.file}, packs); err != nil {
		staged.close()
		return nil, err
	}
	return staged, nil
}

// installIndex needs the lock. It adds what was indexed since the file was staged, and goes on with that file.
func (r *Repo) installIndex(staged *stagedIndex) error {
	cache := &r.index
	if err := errors.Join(r.appendToIndex(staged.path, staged.commits), r.sharing.Apply(staged.path)); err != nil {
		return err
	}
	if err := r.options.FS.Rename(staged.path, r.indexPath()); err != nil {
		return err
	}
	if index := r.openIndex(); cache.fileErr == nil {
		cache.current.Store(index.Replacing(cache.loaded()))
	}
	return cache.fileErr
}

type cancellableWriter struct {
	ctx  context.Context
	dest io.Writer
}

func (w cancellableWriter) Write(data []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.dest.Write(data)
}
