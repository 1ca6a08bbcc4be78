package refs

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// group lets small transactions that arrive while one is being written go to disk as one:
// a single new packed-refs and two syncs, however many they are.
type group struct {
	mu      sync.Mutex
	busy    bool
	waiting []*member
	shared  time.Time // when a transaction last had to wait
}

// member is a checked transaction, with its refs locked.
type member struct {
	session *filesSession
	changes []change
	tx      *Transaction
	leads   chan []*member // gets the batch that this member is to write, or is closed when another has
	alone   bool           // the group has written nothing for it
	err     error
}

// groupable reports whether changes only set a few ordinary refs, in no need of an intent record.
func groupable(changes []change, tx *Transaction) bool {
	return len(changes) <= parallelSyncs && (!tx.Atomic || len(changes) == 1) &&
		!slices.ContainsFunc(changes, func(c change) bool { return !c.moves() || !packable(c.new) })
}

func (s *filesSession) apply(changes []change, tx *Transaction) error {
	if !groupable(changes, tx) {
		return s.applyAlone(changes, tx)
	}
	if s.group.enterIfQuiet() {
		defer s.group.leave()
		return s.applyAlone(changes, tx)
	}
	for i := range changes { // the leader may not see this transaction's objects
		changes[i].new = withPeel(changes[i].new, tx.Peel)
	}
	m := &member{session: s, changes: changes, tx: tx, leads: make(chan []*member, 1)}
	batch, leading := []*member{m}, s.group.enter(m)
	if !leading {
		batch, leading = <-m.leads
	}
	if leading {
		defer s.group.leave()
		s.lead(batch)
		for _, other := range batch {
			close(other.leads)
		}
	}
	if m.alone {
		return s.applyAlone(changes, tx)
	}
	return m.err
}

// quietAfter is how long after the last wait a transaction is still written as a group of one.
// A file of its own would have to be removed by the next group, with further syncs.
const quietAfter = 50 * time.Millisecond

// enterIfQuiet reports whether the caller may write now, and by itself.
func (g *group) enterIfQuiet() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.busy || time.Since(g.shared) < quietAfter {
		return false
	}
	g.busy = true
	return true
}

// enter reports whether the caller may write now. If not, m is queued.
func (g *group) enter(m *member) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	wasBusy := g.busy
	g.busy = true
	if wasBusy {
		g.waiting = append(g.waiting, m)
		g.shared = time.Now()
	}
	return !wasBusy
}

// leave makes the first queued member the leader, which writes the whole queue.
func (g *group) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.busy = len(g.waiting) > 0
	if g.busy {
		g.waiting[0].leads <- g.waiting
		g.waiting = nil
	}
}

// lead writes a batch whose first member is s. A failure before any ref has moved may concern only
// one member, and may name its refs, so each then tries alone.
func (s *filesSession) lead(batch []*member) {
	var syncs parallelJobs
	for _, m := range batch {
		syncs.add(m.syncObjects)
		maps.Copy(s.isLoose, m.session.isLoose)
		s.slot.madeDirs = s.slot.madeDirs || m.session.slot.madeDirs
	}
	w, err := s.stageGroup(batch, syncs)
	synced := slices.DeleteFunc(slices.Clone(batch), func(m *member) bool { return m.err != nil })
	if len(synced) == 0 {
		return
	}
	if err == nil && len(synced) < len(batch) {
		w, err = s.stageGroup(synced, nil)
	}
	if err == nil {
		err = s.publishGroup(synced, w)
	}
	if err == nil {
		return
	}
	s.slot.unlock(s.packed.path)
	for _, m := range synced {
		m.alone = !w.begun
		m.err = uncertain(err)
	}
}

// syncObjects keeps its error, which is no other member's.
func (m *member) syncObjects() error {
	if m.tx.Sync != nil {
		m.err = m.tx.Sync()
	}
	return nil
}

func changesOf(batch []*member) (all []change) {
	for _, m := range batch {
		all = append(all, m.changes...)
	}
	return all
}

func (s *filesSession) stageGroup(batch []*member, work parallelJobs) (*staged, error) {
	all := changesOf(batch)
	return s.stage(all, batch[0].tx.Peel, s.tryLockPackedFor(all), work)
}

func (s *filesSession) publishGroup(batch []*member, w *staged) error {
	if err := s.publish(w); err != nil {
		return err
	}
	for _, m := range batch {
		m.session.log(m.changes, m.tx)
		m.session.slot.unlockAll()
	}
	return s.syncPublished(changesOf(batch), w)
}

// tryLockPackedFor takes the lock of packed-refs if it is free and rewriting that file is the cheaper way.
func (s *filesSession) tryLockPackedFor(changes []change) bool {
	if s.awaitingPacked.Load() > 0 { // one group after another would keep a deletion waiting
		return false
	}
	packed, _, err := s.packed.load()
	return err == nil && len(changes) >= len(packed.rows)/rowsPerFile && s.slot.tryLock(s.packed.path)
}
