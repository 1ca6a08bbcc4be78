package repo

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/filestamp"
	"packd/internal/base/limits"
	"packd/internal/git/reach"
)

const indexFile = "packd-reach"

// indexCache holds a repository's reachability index, and keeps its file up to date. The file is
// a cache: it is appended to without a sync, and a failure to write it fails no request.
type indexCache struct {
	current  atomic.Pointer[reach.Index]
	building atomic.Pointer[chan struct{}] // see indexInBackground
	stamp    atomic.Pointer[filestamp.Stamp]
	pooled   bool // the repository stays open, so its file may be rewritten in the background

	rewriteMu      sync.Mutex // taken before mu
	rewritePending atomic.Bool
	rewrites       sync.WaitGroup

	mu          sync.Mutex
	file        reach.FileState // as we left it
	fileErr     error           // why the file cannot be appended to
	loads       int             // counts the times that current was replaced, and not extended
	nextRewrite time.Time
}

func (cache *indexCache) loaded() *reach.Index { return cache.current.Load() }

func (cache *indexCache) footprint() limits.Bytes {
	if index := cache.loaded(); index != nil {
		return index.MemorySize()
	}
	return 0
}

func (cache *indexCache) wait() {
	if done := cache.building.Load(); done != nil {
		<-*done
	}
	cache.rewrites.Wait()
}

// IndexPath is the file of a bare repository's index.
func IndexPath(dir string) string { return filepath.Join(dir, indexFile) }

func (r *Repo) indexPath() string { return IndexPath(r.commonDir) }

// Indexed reports whether a repository has an index file, without opening it.
func Indexed(dir string) bool { return exists(IndexPath(dir)) }

// NeedsIndex reports whether a repository's index file is missing, or of an earlier version.
func NeedsIndex(dir string) bool {
	file, err := os.Open(IndexPath(dir))
	if err != nil {
		return true
	}
	defer file.Close()
	start := make([]byte, reach.VersionSize)
	_, err = io.ReadFull(file, start)
	return err != nil || reach.IsOldVersion(start)
}

func (r *Repo) currentIndex() *reach.Index {
	if index := r.index.loaded(); index != nil && !index.Damaged() {
		return index
	}
	r.index.mu.Lock()
	defer r.index.mu.Unlock()
	return r.usableIndex()
}

// recheckIndexIfChanged notices a file that was written over, which changes what is mapped.
func (r *Repo) recheckIndexIfChanged() {
	cache := &r.index
	stamp, _ := filestamp.Take(r.indexPath()) // a failure gives a stamp of its own
	if last := cache.stamp.Load(); last != nil && *last == stamp {
		return
	}
	if index := cache.loaded(); index != nil {
		index.Recheck()
	}
	cache.stamp.Store(&stamp)
}

// usableIndex needs the lock. It gives up a damaged index for an empty one, which is then filled like any other.
func (r *Repo) usableIndex() *reach.Index {
	cache := &r.index
	if cache.loaded() == nil {
		r.loadIndex()
	}
	if cache.loaded().Damaged() {
		if !r.options.GitDefaults {
			slog.Warn("building a damaged index again", "repository", r.dir)
		}
		cache.fileErr = reach.ErrDamagedIndex
		cache.loads++
		cache.current.Store(reach.NewIndex(r.format))
	}
	return cache.loaded()
}

func (r *Repo) loadIndex() { r.index.current.Store(r.openIndex()) }

func (r *Repo) openIndex() (index *reach.Index) {
	cache := &r.index
	index, cache.file, cache.fileErr = reach.Open(r.indexPath(), r.format)
	cache.loads++
	if errors.Is(cache.fileErr, reach.ErrNewerIndex) && !r.options.GitDefaults {
		slog.Warn("keeping the index in memory only", "repository", r.dir, "error", cache.fileErr)
	}
	return index
}

// indexFileChanged needs the lock. It reports whether another process has written, replaced or removed the file.
// What is in memory may then name objects that were pruned, and must not be written back.
func (r *Repo) indexFileChanged() bool {
	known := r.index.file
	info, err := os.Stat(r.indexPath())
	if err != nil {
		return known.Info != nil
	}
	return known.Info != nil && (!os.SameFile(info, known.Info) || limits.Bytes(info.Size()) != known.Size) ||
		known.Info == nil && filestamp.IsAbsent(r.index.fileErr)
}

func (r *Repo) reloadIndexIfChanged() {
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.loaded() == nil || r.indexFileChanged() {
		r.loadIndex()
	}
}

func (r *Repo) extendIndex(batch *reach.Batch) {
	cache := &r.index
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if r.indexFileChanged() {
		r.loadIndex()
	}
	before := r.usableIndex()
	after := before
	_ = before.Read(func() error { // the next use notices the damage
		after = before.Extend(batch)
		return nil
	})
	if after.Commits() == before.Commits() {
		return
	}
	cache.current.Store(after)
	switch {
	case errors.Is(cache.fileErr, reach.ErrNewerIndex):
	case cache.fileErr != nil:
		cache.fileErr = r.saveIndex()
	default:
		r.recheckIndexIfChanged()
		cache.fileErr = r.appendToIndex(r.indexPath(), before.Commits())
		stamp, _ := filestamp.Take(r.indexPath())
		cache.stamp.Store(&stamp) // our own record changes no block
	}
}

// appendToIndex needs the lock. It appends the commits after the first count to a file, as a record.
func (r *Repo) appendToIndex(path string, count int) error {
	cache := &r.index
	index := cache.loaded()
	if index.Commits() == count {
		return nil
	}
	var record []byte
	err := index.Read(func() error {
		record = index.Since(count).AppendRecord(nil)
		return nil
	})
	if err != nil {
		return err
	}
	file, err := r.options.FS.Append(path, 0o666)
	if err != nil {
		return err
	}
	written, err := file.Write(record)
	cache.file.Records++
	cache.file.Size += limits.Bytes(written)
	return errors.Join(err, file.Close())
}

// saveIndex needs the lock. It writes the whole index, and goes on with the mapped file.
func (r *Repo) saveIndex() error {
	objects, err := r.objects.View()
	if err != nil {
		return err
	}
	defer objects.Close()
	staged, err := r.stageIndex(context.Background(), r.index.loaded(), objects.Packs())
	if err != nil {
		return err
	}
	defer staged.close()
	return r.installIndex(staged)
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

func (r *Repo) newerIndexError() error {
	r.index.mu.Lock()
	defer r.index.mu.Unlock()
	if errors.Is(r.index.fileErr, reach.ErrNewerIndex) {
		return r.index.fileErr
	}
	return nil
}
