package refs

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"packd/internal/git/object"
)

// tables is the reftable back end. One rename of tables.list commits a transaction,
// so it needs no intent record.
type tables struct {
	*disk
	slots  *lockSlots
	shared *stack
	own    *stack        // a linked work tree's HEAD and the like; otherwise nil
	writer chan struct{} // queues this Store's writers, which would otherwise poll the one lock
}

func newTables(d *disk) *tables {
	t := &tables{disk: d, writer: make(chan struct{}, 1)}
	t.shared = &stack{dir: d.commonDir + "/reftable", format: d.format, includes: t.isShared}
	if d.gitDir != d.commonDir {
		t.own = &stack{dir: d.gitDir + "/reftable", format: d.format, includes: Name.perWorktree}
	}
	t.slots = &lockSlots{disk: d, dir: d.commonDir + "/" + slotsDir, lockRoots: []string{t.shared.dir}, recoverTransaction: t.recoverTransaction}
	return t
}

func (t *tables) isShared(name Name) bool { return t.baseDir(name) == t.commonDir }

func (t *tables) load() (layers, int, error) {
	shared, err := t.shared.load()
	if err != nil {
		return nil, 0, err
	}
	if t.own == nil {
		return shared.layers, 0, nil
	}
	own, err := t.own.load()
	if err != nil {
		return nil, 0, err
	}
	return slices.Concat(own.layers, shared.layers), 0, nil
}

func (t *tables) eachReflogID(visit func(object.ID)) error {
	if err := t.shared.eachReflogID(visit); err != nil || t.own == nil {
		return err
	}
	return t.own.eachReflogID(visit)
}

// recoverTransaction removes the table that a dead holder of the stack's lock wrote but did not list.
func (t *tables) recoverTransaction(slot *lockSlot) error {
	if number, ours := slotOfLock(t.shared.listPath() + lockSuffix); !ours || number != slot.number {
		return nil
	}
	return t.removeUnlisted()
}

// removeUnlisted removes the tables that tables.list does not name. The caller holds the stack's lock,
// so no other writer is about to add one.
func (t *tables) removeUnlisted() error {
	state, err := t.shared.load()
	if err == nil {
		err = t.syncDir(t.shared.dir) // an older list must not come back
	}
	if err != nil {
		return err
	}
	names, err := readDirNames(t.shared.dir)
	for _, name := range names {
		if strings.HasSuffix(name, ".ref") && !slices.ContainsFunc(state.files, func(f *tableFile) bool { return f.name == name }) {
			err = errors.Join(err, t.remove(t.shared.dir+"/"+name))
		}
	}
	return err
}

func (t *tables) begin() (session, error) { return t.lockStack() }

func (t *tables) lockStack() (s *tablesSession, err error) {
	select {
	case t.writer <- struct{}{}:
	case <-time.After(max(ownLockTimeout, t.tablesTimeout)):
		return nil, fmt.Errorf("%w: reftable/tables.list.lock exists", ErrLocked)
	}
	s = &tablesSession{tables: t, isWriter: true}
	if s.slot, err = t.slots.acquire(); err == nil {
		err = s.slot.lock(t.shared.listPath(), t.tablesTimeout)
	}
	if err == nil {
		s.state, err = t.shared.load()
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

func (t *tables) pack(PeelFunc) error {
	s, err := t.lockStack()
	if err != nil {
		return err
	}
	defer s.close()
	if err := t.removeUnlisted(); err != nil || len(s.state.files) < 2 {
		return err
	}
	keep := s.lockForMerging(0)
	if keep >= len(s.state.files)-1 {
		return nil
	}
	return s.replaceTop(keep, nil, nil)
}

func (t *tables) loadWritten() (layers, int, error) { return t.load() }
