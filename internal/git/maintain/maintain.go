// Package maintain keeps repositories in shape: it packs refs, merges packs, prunes unreachable
// objects and compacts the index. It is safe beside pushes, fetches and stock Git, and may be killed
// at any moment, because it removes a file only after what replaces it is durable and verified.
package maintain

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"runtime"
	"time"

	"packd/internal/base/durable"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// DefaultGrace is how long unreachable objects are kept, as in Git.
const DefaultGrace = 14 * 24 * time.Hour

// Options says what a run does.
type Options struct {
	Full     bool          // search all deltas anew, into one pack
	PruneNow bool          // remove unreachable objects whatever their age
	Quick    bool          // do not look for unreachable objects, and do only what is overdue
	Grace    time.Duration // how long unreachable objects are kept; zero: DefaultGrace
	// Borrowers lists the repositories that use this one as an alternate. It may be nil.
	Borrowers func(context.Context) ([]string, error)
	Progress  io.Writer // may be nil
	// Yield, if not nil, makes this a background run: it uses one core, calls Yield often, and
	// does nothing if another run holds the repository's lock.
	Yield func()
}

// LockMode is how a run takes the repository's lock. In the background it does not wait.
func (o Options) LockMode() durable.LockMode {
	if o.Yield != nil {
		return durable.TryExclusive
	}
	return durable.Exclusive
}

type run struct {
	Options
	ctx       context.Context
	repo      *repo.Repo
	meter     *meter
	claimedGC bool
	merging   map[string]bool // the stems of the packs that are being merged; nil outside a merge
	checked   time.Time       // by keepUp
}

// Run maintains one repository.
func Run(ctx context.Context, r *repo.Repo, options Options) error {
	if options.Grace == 0 {
		options.Grace = DefaultGrace
	}
	m := &run{Options: options, ctx: ctx, repo: r, meter: &meter{dest: options.Progress}}
	lock, err := Lock(r, options.LockMode())
	if errors.Is(err, durable.ErrHeld) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Release()
	defer m.releaseGC()
	defer m.meter.endStep()
	if !m.Quick {
		NoteFullRun(r.ObjectDir())
		if err := errors.Join(r.Recover(), m.removeHalfPacks()); err != nil {
			return err
		}
	}
	// Each step is worth taking even if an earlier one failed.
	return errors.Join(m.packRefs(), m.index(), m.packObjects(), m.indexPacks())
}

// lockDir is locked by a run, and its time tells when the last full one began.
func lockDir(objectDir string) string { return filepath.Join(objectDir, "info") }

// Lock keeps every process from maintaining a repository until the lock is released.
func Lock(r *repo.Repo, mode durable.LockMode) (*durable.Lock, error) {
	dir := lockDir(r.ObjectDir())
	if err := errors.Join(r.EnsureDir(dir), r.EnsureDir(r.PackDir())); err != nil {
		return nil, err
	}
	return durable.Flock(dir, mode)
}

func (m *run) workers() int {
	if m.Yield != nil {
		return 1
	}
	return runtime.GOMAXPROCS(0)
}

// step returns a progress callback that also yields.
func (m *run) step(title string) func(done, total int) {
	return func(done, total int) {
		m.meter.show(title, done, total)
		if m.Yield == nil {
			return
		}
		m.Yield()
		if m.merging != nil {
			m.keepUp()
		}
	}
}

// maxLooseRefs is how many refs may have files of their own before packing them is overdue.
const maxLooseRefs = 128

func (m *run) packRefs() error {
	s, err := m.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	if m.Quick && s.Refs.LooseCount() <= maxLooseRefs || s.Refs.Packed() {
		return nil
	}
	if err := m.repo.Refs().Pack(func(id object.ID) (object.ID, error) { return s.PeelRef(refs.Ref{ID: id}) }); err != nil {
		return fmt.Errorf("packing refs: %w", err)
	}
	return nil
}

// index does nothing in a quick run, since the server keeps the indexes of open repositories up to date.
func (m *run) index() error {
	if m.Quick {
		return nil
	}
	if err := m.repo.UpdateIndex(m.ctx, m.step("Indexing commits")); err != nil {
		return fmt.Errorf("indexing: %w", err)
	}
	return nil
}

// indexPacks adds the order of new packs to the index.
func (m *run) indexPacks() error {
	if m.Quick {
		return nil
	}
	return m.repo.CompactIndex(m.ctx)
}

func (m *run) packObjects() error {
	precious, err := m.repo.Config().Bool("extensions.preciousObjects", false)
	if precious || err != nil {
		return errors.Join(err, m.skipPrune("its objects are marked precious"))
	}
	err = m.pruneAndMerge()
	if m.Yield != nil && errors.Is(err, errGCRunning) {
		return nil // it does the same work
	}
	return err
}

func (m *run) pruneAndMerge() error {
	var pruneErr error
	if !m.Quick {
		if err := m.claimGC(); err != nil {
			return err
		}
		if err := m.prune(); err != nil {
			pruneErr = fmt.Errorf("pruning: %w", err)
		}
	}
	if err := m.merge(); err != nil {
		return errors.Join(pruneErr, fmt.Errorf("repacking: %w", err))
	}
	return pruneErr
}

// skipPrune says why nothing is pruned. That is an error only with PruneNow.
func (m *run) skipPrune(why string) error {
	if m.PruneNow {
		return errors.New("nothing was pruned, because " + why)
	}
	m.meter.println("Not pruning, because " + why + ".")
	return nil
}
