package maintain

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/pack"
	"packd/internal/git/repack"
	"packd/internal/git/repo"
)

const (
	pruneAttempts = 3
	pauseTimeout  = 10 * time.Second
)

var errNeededAgain = errors.New("pushes kept bringing back objects that were about to be removed")

// prune removes the unreachable objects that are older than the grace period, and moves the others
// into a cruft pack, which keeps their times across repacks.
func (m *run) prune() (err error) {
	for range pruneAttempts {
		if err = m.tryPrune(); !errors.Is(err, errNeededAgain) {
			break
		}
	}
	return err
}

// whyUnsafeToPrune says why a repository may need objects that its refs do not reach. It is empty if there is no such reason.
func whyUnsafeToPrune(s *repo.Snapshot) string {
	dir := s.Repo().CommonDir()
	switch {
	case !exists(filepath.Join(dir, "HEAD")): // its snapshot may be empty
		return "it has just been moved"
	case len(s.Refs.Broken()) > 0:
		return fmt.Sprintf("the ref %q cannot be read", s.Refs.Broken()[0])
	case s.Partial():
		return "it is a partial clone"
	case exists(filepath.Join(dir, "worktrees")) || exists(filepath.Join(dir, "index")):
		return "it has a work tree"
	case exists(filepath.Join(dir, "info", "grafts")):
		return "it has grafts"
	}
	_, why := pruneExpire(s.Config)
	return why
}

// pruning is one attempt to prune.
type pruning struct {
	*run
	own     *reachability
	repos   []*reachability // the repository's own, then its borrowers'
	toPrune object.IDSet
	kept    []keptObjects
	counted object.IDSet // in kept
}

func (m *run) tryPrune() (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	s, err := m.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	if why := whyUnsafeToPrune(s); why != "" {
		return m.skipPrune(why)
	}
	own, err := findReachable(m.ctx, s)
	if err != nil {
		return err
	}
	p := &pruning{run: m, own: own, repos: []*reachability{own}, counted: object.IDSet{}}
	defer p.closeBorrowers()
	if err := p.choose(); err != nil {
		return err
	}
	if id, missing := p.findMissing(); missing {
		return m.skipPrune(fmt.Sprintf("the reachable object %s is missing; run git fsck", id))
	}
	if err := p.replaceStorage(); err != nil {
		return err
	}
	if err := p.dropStaleShallow(); err != nil {
		return fmt.Errorf("update the shallow file: %w", err)
	}
	if !m.PruneNow {
		return nil
	}
	return p.reportKept()
}

// findMissing looks for a sign that the repository or its index is damaged. What seems unreachable may then be needed.
func (p *pruning) findMissing() (id object.ID, missing bool) {
	if len(p.toPrune) == 0 {
		return id, false
	}
	for o := range p.own.reachable.All() {
		if !p.own.snapshot.Has(o.ID) {
			return o.ID, true
		}
	}
	return id, false
}

// choose fills toPrune.
func (p *pruning) choose() error {
	if p.toPrune = p.expired(); len(p.toPrune) > 0 {
		if err := p.openBorrowers(); err != nil {
			return err
		}
		p.toPrune = p.expired()
	}
	if err := p.keepNeeded(); err != nil {
		return fmt.Errorf("find what the kept objects need: %w", err)
	}
	for _, borrower := range p.repos[1:] {
		if err := p.keepBorrowed(borrower); err != nil {
			return fmt.Errorf("find what %s borrows: %w", borrower.snapshot.Repo().Dir(), err)
		}
	}
	return nil
}

// expired lists the unreachable objects that are older than the longest grace period of the repositories.
func (p *pruning) expired() object.IDSet {
	grace := p.Grace
	for _, r := range p.repos {
		own, _ := pruneExpire(r.snapshot.Config)
		grace = max(grace, own)
	}
	ids := object.IDSet{}
	expiry := time.Now().Add(-grace)
	for id, when := range p.own.unreachable {
		if when.Before(expiry) || p.PruneNow && !when.Equal(neverExpires) {
			ids.Add(id)
		}
	}
	return ids
}

// affected is the storage to rewrite: whatever holds an object that is misplaced or to be pruned, and then all cruft,
// so that there is only ever one cruft pack.
func (p *pruning) affected() (old storage) {
	own := p.own
	old.loose = slices.DeleteFunc(slices.Clone(own.loose), own.reachable.Contains)
	changes := len(old.loose) > 0 || len(p.toPrune) > 0 ||
		slices.ContainsFunc(own.packs, func(file *pack.File) bool { return own.misplaced[file] && !own.pinned[file] })
	for _, file := range own.packs {
		if changes && !own.pinned[file] && (own.misplaced[file] || own.cruft[file]) {
			old.packs = append(old.packs, file)
		}
	}
	return old
}

func (p *pruning) replaceStorage() error {
	old, own := p.affected(), p.own
	if len(old.packs)+len(old.loose) == 0 {
		return nil
	}
	live, err := old.items(own.snapshot, own.reachable.Contains)
	if err != nil {
		return err
	}
	cruft, err := old.items(own.snapshot, func(id object.ID) bool { return !own.reachable.Contains(id) && !p.toPrune.Has(id) })
	if err != nil {
		return err
	}
	workspace, err := p.repo.NewWorkspace()
	if err != nil {
		return err
	}
	defer workspace.Close()
	if err := p.publishLive(workspace, live); err != nil {
		return fmt.Errorf("write the pack of reachable objects: %w", err)
	}
	if err := p.publishCruft(workspace, cruft); err != nil {
		return fmt.Errorf("write the pack of unreachable objects: %w", err)
	}
	if len(p.toPrune) == 0 {
		return p.remove(old)
	}
	if err := p.removePruned(old); err != nil {
		return err
	}
	p.meter.println(fmt.Sprintf("Pruned %d unreachable objects.", len(p.toPrune)))
	if err := p.repo.DropIndex(); err != nil {
		return fmt.Errorf("remove the reachability index: %w", err)
	}
	return p.index()
}

func (p *pruning) publishLive(workspace *repo.Workspace, items []repack.Item) error {
	if len(items) == 0 {
		return nil
	}
	written, err := p.writePack(p.own.snapshot, workspace, items, false)
	if err != nil {
		return err
	}
	defer written.Close()
	return p.publish(workspace, written)
}

func (p *pruning) publishCruft(workspace *repo.Workspace, items []repack.Item) error {
	if len(items) == 0 {
		return nil
	}
	written, err := p.writePack(p.own.snapshot, workspace, items, false)
	if err != nil {
		return err
	}
	defer written.Close()
	reserved, err := workspace.Reserve(p.ctx, written)
	if err != nil {
		return err
	}
	file, err := pack.Open(reserved.Stem, p.repo.Format())
	if err != nil {
		return err
	}
	defer file.Release()
	now := time.Now()
	mtimes := file.EncodeMtimes(func(id object.ID) time.Time {
		if when := p.own.unreachable[id]; when.Before(now) {
			return when
		}
		return now
	})
	if err := durable.WriteNew(p.repo.FS(), reserved.Stem+".mtimes", mtimes, 0o444); err != nil {
		return err
	}
	return workspace.Publish(reserved, ".mtimes")
}

// removePruned pauses pushes, checks that none has come to need an object in toPrune, and removes the
// old storage. A later push that needs one finds it missing, and is refused.
func (p *pruning) removePruned(old storage) error {
	for _, r := range p.repos {
		resume, err := r.snapshot.Repo().PausePushes(p.ctx, pauseTimeout)
		if err != nil {
			return err
		}
		defer resume()
		needed, err := r.needsAny(p.ctx, p.toPrune)
		if err != nil {
			return fmt.Errorf("check the latest pushes to %s: %w", r.snapshot.Repo().Dir(), err)
		}
		if needed {
			return errNeededAgain
		}
	}
	for _, r := range p.repos {
		if err := r.snapshot.Repo().RemoveCommitGraph(); err != nil {
			return fmt.Errorf("remove the commit graph of %s: %w", r.snapshot.Repo().Dir(), err)
		}
	}
	return p.remove(old)
}

// dropStaleShallow removes the shallow entries of commits that are not stored.
func (p *pruning) dropStaleShallow() error {
	if stale, err := staleShallow(p.repo); len(stale) == 0 || err != nil {
		return err
	}
	// Look again with pushes paused, since one may be bringing such a commit back.
	resume, err := p.repo.PausePushes(p.ctx, pauseTimeout)
	if err != nil {
		return err
	}
	defer resume()
	stale, err := staleShallow(p.repo)
	if err != nil {
		return err
	}
	return p.repo.RemoveShallow(stale)
}

func staleShallow(r *repo.Repo) (stale []object.ID, err error) {
	s, err := r.Snapshot()
	if err != nil {
		return nil, err
	}
	defer s.Close()
	for _, id := range s.Shallow() {
		stored, err := isStored(s.Objects(), id)
		if err != nil {
			return nil, err
		}
		if !stored {
			stale = append(stale, id)
		}
	}
	return stale, nil
}
