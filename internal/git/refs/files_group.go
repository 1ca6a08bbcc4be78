package refs

import (
	"maps"
	"slices"
	"sync"
)

// group lets small transactions that arrive while one is being written go to disk as one:
// a single new packed-refs and two syncs, however many they are.
type group struct {
	mu      sync.Mutex
	busy    bool
	waiting []*member
}

// member is a checked transaction, with its refs locked and its objects durable.
type member struct {
	session *filesSession
	changes []change
	tx      *Transaction
	leads   chan []*member // gets the batch that this member is to write, or is closed when another has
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
	if s.group.enter(nil) {
		defer s.group.leave()
		return s.applyAlone(changes, tx)
	}
	if tx.Sync != nil { // done first, so that a failure does not fail the whole group
		if err := tx.Sync(); err != nil {
			return err
		}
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
	}
	return m.err
}

// enter reports whether the caller may write now. If not, m, unless nil, is queued.
func (g *group) enter(m *member) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	wasBusy := g.busy
	g.busy = true
	if wasBusy && m != nil {
		g.waiting = append(g.waiting, m)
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

// lead writes a batch whose first member is s.
func (s *filesSession) lead(batch []*member) {
	var all []change
	for _, m := range batch {
		all = append(all, m.changes...)
		maps.Copy(s.isLoose, m.session.isLoose)
		s.slot.madeDirs = s.slot.madeDirs || m.session.slot.madeDirs
	}
	w, err := s.stage(all, batch[0].tx.Peel, s.tryLockPackedFor(all), nil)
	if err == nil {
		err = s.publish(w)
	}
	if err == nil {
		for _, m := range batch {
			m.session.log(m.changes, m.tx)
			m.session.slot.unlockAll()
		}
		err = s.syncPublished(all, w)
	}
	if err != nil && w.begun {
		err = uncertain(err)
	}
	for _, m := range batch {
		m.err = err
		close(m.leads)
	}
}

// tryLockPackedFor takes the lock of packed-refs if it is free and rewriting that file is the cheaper way.
func (s *filesSession) tryLockPackedFor(changes []change) bool {
	packed, _, err := s.packed.load()
	return err == nil && len(changes) >= 2+len(packed.rows)/rowsPerFile && s.slot.tryLock(s.packed.path)
}
