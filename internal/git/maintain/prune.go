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
	case len(s.Refs.Broken()) > 0:
		return fmt.Sprintf("the ref %q cannot be read", s.Refs.Broken()[0])
	case s.Partial():
		return "it is a partial clone"
	case exists(filepath.Join(dir, "worktrees")) || exists(filepath.Join(dir, "index")):
		return "it has a work tree"
	case exists(filepath.Join(dir, "info", "grafts")):
		return "it has grafts"
	}
	return ""
}

// pruning is one attempt to prune.
type pruning struct {
	*run
	own     *reachability
	repos   []*reachability // the repository's own, then its borrowers'
	toPrune map[object.ID]bool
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
	p := &pruning{run: m, own: own, repos: []*reachability{own}, toPrune: m.expired(own.unreachable)}
	defer p.closeBorrowers()
	if err := p.keepNeeded(); err != nil {
		return err
	}
	if err := p.replaceStorage(); err != nil || !m.PruneNow {
		return err
	}
	if left := len(p.own.unreachable) - len(p.toPrune); left > 0 {
		m.meter.println(fmt.Sprintf("%d unreachable objects stay, for a .keep file or a borrowing repository.", left))
	}
	return nil
}

func (m *run) expired(unreachable map[object.ID]time.Time) map[object.ID]bool {
	ids := map[object.ID]bool{}
	expiry := time.Now().Add(-m.Grace)
	for id, when := range unreachable {
		if when.Before(expiry) || m.PruneNow && !when.Equal(neverExpires) {
			ids[id] = true
		}
	}
	return ids
}

// keepNeeded takes out of toPrune what the repository or a borrower still needs.
func (p *pruning) keepNeeded() error {
	if len(p.toPrune) == 0 {
		return nil
	}
	if err := p.addBorrowers(); err != nil {
		return err
	}
	for _, r := range p.repos {
		if err := r.keepNeeded(p.ctx, p.toPrune); err != nil {
			return fmt.Errorf("find what the kept objects of %s reach: %w", r.snapshot.Repo().Dir(), err)
		}
	}
	return nil
}

func (p *pruning) addBorrowers() error {
	if p.Borrowers == nil {
		return nil
	}
	dirs, err := p.Borrowers(p.ctx)
	for _, dir := range dirs {
		if err := p.addBorrower(dir); err != nil {
			return fmt.Errorf("%s borrows objects: %w", dir, err)
		}
	}
	if err != nil {
		return fmt.Errorf("list the repositories that borrow objects: %w", err)
	}
	return nil
}

func (p *pruning) addBorrower(dir string) error {
	borrower, err := repo.Open(dir, repo.Options{FS: p.repo.FS(), Limits: p.repo.Limits()})
	if err != nil {
		return err
	}
	defer borrower.Close()
	s, err := borrower.Snapshot()
	if err != nil {
		return err
	}
	r, err := findReachable(p.ctx, s)
	if why := whyUnsafeToPrune(s); err == nil && why != "" {
		err = errors.New("what it needs is not known, because " + why)
	}
	if err != nil {
		s.Close()
		return err
	}
	p.repos = append(p.repos, r)
	return nil
}

func (p *pruning) closeBorrowers() {
	for _, r := range p.repos[1:] {
		r.snapshot.Close()
	}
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
	cruft, err := old.items(own.snapshot, func(id object.ID) bool { return !own.reachable.Contains(id) && !p.toPrune[id] })
	if err != nil {
		return err
	}
	workspace, err := p.repo.NewWorkspace()
	if err != nil {
		return err
	}
	defer workspace.Close()
	var stems [2]string
	if len(live) > 0 {
		stems[0], err = p.publishLive(own.snapshot, workspace, live, false)
	}
	if len(cruft) > 0 && err == nil {
		stems[1], err = p.publishCruft(workspace, cruft)
	}
	if err != nil {
		return fmt.Errorf("write the new packs: %w", err)
	}
	if len(p.toPrune) == 0 {
		return p.remove(old, stems[:]...)
	}
	if err := p.removePruned(old, stems[:]); err != nil {
		return err
	}
	p.meter.println(fmt.Sprintf("Pruned %d unreachable objects.", len(p.toPrune)))
	if err := p.repo.DropIndex(); err != nil {
		return fmt.Errorf("remove the reachability index: %w", err)
	}
	return p.index()
}

func (p *pruning) publishCruft(workspace *repo.Workspace, items []repack.Item) (string, error) {
	written, err := p.writePack(p.own.snapshot, workspace, items, false)
	if err != nil {
		return "", err
	}
	defer written.Close()
	file, err := pack.Open(written.Stem, p.repo.Format())
	if err != nil {
		return "", err
	}
	defer file.Release()
	now := time.Now()
	mtimes := file.EncodeMtimes(func(id object.ID) time.Time {
		if when := p.own.unreachable[id]; when.Before(now) {
			return when
		}
		return now
	})
	if err := durable.WriteNew(p.repo.FS(), written.Stem+".mtimes", mtimes, 0o444); err != nil {
		return "", err
	}
	return workspace.Publish(written.Stem, written.Sync, ".mtimes")
}

// removePruned pauses pushes, checks that none has come to need an object in toPrune, and removes the
// old storage. A later push that needs one finds it missing, and is refused.
func (p *pruning) removePruned(old storage, replacements []string) error {
	// Git's fsck fails on a commit graph that names a commit which is gone.
	if err := p.removeMatching(filepath.Join(p.repo.ObjectDir(), "info"), "commit-graph"); err != nil {
		return err
	}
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
	return p.remove(old, replacements...)
}
