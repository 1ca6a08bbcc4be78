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
	pausePatience = 10 * time.Second
)

var errOvertaken = errors.New("pushes kept bringing back objects that were about to be removed")

// prune removes the unreachable objects that are older than the grace period, and sets the others
// aside in a cruft pack, where repacking does not make them young again.
func (m *run) prune() (err error) {
	for range pruneAttempts {
		if err = m.tryPrune(); !errors.Is(err, errOvertaken) {
			break
		}
	}
	return err
}

// obstacle says why a repository's refs do not tell all that it needs.
func obstacle(s *repo.Snapshot) string {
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

type pruning struct {
	*run
	own     *survey
	surveys []*survey // the repository's own, then its borrowers'
	doomed  map[object.ID]bool
}

func (m *run) tryPrune() (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	s, err := m.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	if why := obstacle(s); why != "" {
		return m.declineToPrune(why)
	}
	p := &pruning{run: m, doomed: map[object.ID]bool{}}
	if p.own, err = takeSurvey(m.ctx, s); err != nil {
		return err
	}
	p.surveys = []*survey{p.own}
	expiry := time.Now().Add(-m.Grace)
	for id, when := range p.own.unreachable {
		if when.Before(expiry) || m.PruneNow && !when.Equal(forever) {
			p.doomed[id] = true
		}
	}
	defer p.closeBorrowers()
	if err := p.spareWhatIsNeeded(); err != nil {
		return err
	}
	if err := p.replaceStorage(); err != nil || !m.PruneNow {
		return err
	}
	if left := len(p.own.unreachable) - len(p.doomed); left > 0 {
		m.meter.say(fmt.Sprintf("%d unreachable objects stay, for a .keep file or a borrowing repository.", left))
	}
	return nil
}

func (p *pruning) spareWhatIsNeeded() error {
	if len(p.doomed) == 0 {
		return nil
	}
	if err := p.surveyBorrowers(); err != nil {
		return err
	}
	for _, v := range p.surveys {
		if err := v.spare(p.ctx, p.doomed); err != nil {
			return err
		}
	}
	return nil
}

func (p *pruning) surveyBorrowers() error {
	if p.Borrowers == nil {
		return nil
	}
	dirs, err := p.Borrowers(p.ctx)
	for _, dir := range dirs {
		if err := p.surveyBorrower(dir); err != nil {
			return fmt.Errorf("%s borrows objects: %w", dir, err)
		}
	}
	return err
}

func (p *pruning) surveyBorrower(dir string) error {
	borrower, err := repo.Open(dir, repo.Options{FS: p.repo.FS(), Limits: p.repo.Limits()})
	if err != nil {
		return err
	}
	defer borrower.Close()
	s, err := borrower.Snapshot()
	if err != nil {
		return err
	}
	v, err := takeSurvey(p.ctx, s)
	if why := obstacle(s); err == nil && why != "" {
		err = errors.New("what it needs is not known, because " + why)
	}
	if err != nil {
		s.Close()
		return err
	}
	p.surveys = append(p.surveys, v)
	return nil
}

func (p *pruning) closeBorrowers() {
	for _, v := range p.surveys[1:] {
		v.snapshot.Close()
	}
}

// affected is the storage to rewrite: whatever holds a misplaced or doomed object, and then all cruft,
// so that there is only ever one cruft pack.
func (p *pruning) affected() (old storage) {
	own := p.own
	old.loose = slices.DeleteFunc(slices.Clone(own.loose), own.reachable.Contains)
	changes := len(old.loose) > 0 || len(p.doomed) > 0 ||
		slices.ContainsFunc(own.packs, func(file *pack.File) bool { return own.tainted[file] && !own.pinned[file] })
	for _, file := range own.packs {
		if changes && !own.pinned[file] && (own.tainted[file] || own.cruft[file]) {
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
	cruft, err := old.items(own.snapshot, func(id object.ID) bool { return !own.reachable.Contains(id) && !p.doomed[id] })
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
		return err
	}
	if len(p.doomed) == 0 {
		return p.remove(old, stems[:]...)
	}
	if err := p.removeDoomed(old, stems[:]); err != nil {
		return err
	}
	p.meter.say(fmt.Sprintf("Pruned %d unreachable objects.", len(p.doomed)))
	if err := p.repo.DropIndex(); err != nil {
		return err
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

// removeDoomed is pruning's half of its agreement with pushes: while none is between its objects and
// its refs, it looks once more at what they need. A push that comes later finds the objects gone.
func (p *pruning) removeDoomed(old storage, spared []string) error {
	// Git's fsck fails on a commit graph that names a commit which is gone.
	if err := p.removeMatching(filepath.Join(p.repo.ObjectDir(), "info"), "commit-graph"); err != nil {
		return err
	}
	for _, v := range p.surveys {
		resume, err := v.snapshot.Repo().PausePushes(p.ctx, pausePatience)
		if err != nil {
			return err
		}
		defer resume()
		if needed, err := v.needsAny(p.ctx, p.doomed); err != nil {
			return err
		} else if needed {
			return errOvertaken
		}
	}
	return p.remove(old, spared...)
}
