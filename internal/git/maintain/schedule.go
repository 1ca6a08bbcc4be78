package maintain

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/periodic"
	"packd/internal/git/repo"
)

const (
	pushesPerCheck = 8 // a repository is checked after this many pushes
	sweepInterval  = 10 * time.Minute
	fullInterval   = 24 * time.Hour

	// While requests are running, maintenance rests twice as long as it works.
	workSlice = 10 * time.Millisecond
	restSlice = 2 * workSlice
)

// SchedulerOptions connect a Scheduler with its server.
type SchedulerOptions struct {
	Repos    func(context.Context) (map[ident.Repo]string, error) // with their directories
	Maintain func(context.Context, ident.Repo, Options) error
	Enabled  func() bool // if not, only indexes are built and leftover files are removed
	Busy     func() bool // whether requests are running
	Log      *slog.Logger
}

// Scheduler maintains a server's repositories in the background.
type Scheduler struct {
	SchedulerOptions

	mu     sync.Mutex
	pushes map[ident.Repo]int
	due    []ident.Repo
	wake   chan struct{}
}

// NewScheduler returns a scheduler that does nothing until Run.
func NewScheduler(opts SchedulerOptions) *Scheduler {
	return &Scheduler{SchedulerOptions: opts, pushes: map[ident.Repo]int{}, wake: make(chan struct{}, 1)}
}

// CountPush counts a push. It does not block.
func (s *Scheduler) CountPush(path ident.Repo) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pushes[path]++
	if s.pushes[path] == pushesPerCheck {
		s.due = append(s.due, path)
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// Run works until ctx ends. Following pushes and sweeping are separate, so that a long prune of one
// repository does not let packs pile up in the others.
func (s *Scheduler) Run(ctx context.Context) {
	var sweeper sync.WaitGroup
	defer sweeper.Wait()
	sweeper.Go(func() {
		full := false // the first sweep only recovers and indexes
		periodic.Run(ctx, sweepInterval, func() {
			s.sweep(ctx, full)
			full = true
		})
	})
	for {
		select {
		case <-s.wake:
		case <-ctx.Done():
			return
		}
		for path, ok := s.next(); ok && ctx.Err() == nil; path, ok = s.next() {
			s.maintain(ctx, path, true)
		}
	}
}

func (s *Scheduler) next() (path ident.Repo, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if ok = len(s.due) > 0; ok {
		path, s.due = s.due[0], s.due[1:]
		delete(s.pushes, path)
	}
	return path, ok
}

// fallingBehind reports that resting would cost requests more, through the number of packs, than it saves.
func (s *Scheduler) fallingBehind(path ident.Repo) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pushes[path] >= pushesPerCheck
}

func (s *Scheduler) yielder(path ident.Repo) func() {
	rested := time.Now()
	return func() {
		if time.Since(rested) < workSlice {
			return
		}
		if s.Busy() && !s.fallingBehind(path) {
			time.Sleep(restSlice)
		}
		rested = time.Now()
	}
}

func (s *Scheduler) maintain(ctx context.Context, path ident.Repo, quick bool) {
	if s.Enabled() {
		s.report(ctx, path, s.Maintain(ctx, path, Options{Quick: quick, Yield: s.yielder(path)}))
	}
}

func (s *Scheduler) report(ctx context.Context, path ident.Repo, err error) {
	gone := errors.Is(err, fs.ErrNotExist) || errors.Is(err, repo.ErrNotRepository)
	if err != nil && !gone && ctx.Err() == nil {
		s.Log.Warn("maintenance failed", "repo", string(path), "error", err)
	}
}

// sweep visits every repository. It opens them apart from the server's pool, which it would flush.
func (s *Scheduler) sweep(ctx context.Context, full bool) {
	dirs, err := s.Repos(ctx)
	s.report(ctx, "", err)
	paths := slices.Sorted(maps.Keys(dirs))
	var unindexed []ident.Repo
	for _, path := range paths {
		s.visit(ctx, path, dirs[path], (*repo.Repo).Recover)
		if repo.NeedsIndex(dirs[path]) {
			unindexed = append(unindexed, path)
		}
	}
	for _, path := range unindexed {
		s.visit(ctx, path, dirs[path], func(r *repo.Repo) error { return r.UpdateIndex(ctx, nil) })
	}
	for _, path := range paths {
		if full && ctx.Err() == nil && time.Since(modified(lockDir(filepath.Join(dirs[path], "objects")))) > fullInterval {
			s.maintain(ctx, path, false)
		}
	}
}

func (s *Scheduler) visit(ctx context.Context, path ident.Repo, dir string, work func(*repo.Repo) error) {
	if ctx.Err() != nil {
		return
	}
	started := time.Now()
	r, err := repo.Open(dir, repo.Options{})
	if err == nil {
		err = work(r)
		r.Close()
	}
	s.report(ctx, path, err)
	if s.Busy() {
		time.Sleep(min(2*time.Since(started), restSlice))
	}
}
