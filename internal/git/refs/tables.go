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
	owners *owners
	shared *stack
	own    *stack        // a linked work tree's HEAD and the like; otherwise nil
	turn   chan struct{} // queues this Store's writers, which would otherwise poll the one lock
}

func newTables(d *disk) *tables {
	t := &tables{disk: d, turn: make(chan struct{}, 1)}
	t.shared = &stack{dir: d.commonDir + "/reftable", format: d.format, shows: t.isShared}
	if d.gitDir != d.commonDir {
		t.own = &stack{dir: d.gitDir + "/reftable", format: d.format, shows: Name.perWorktree}
	}
	t.owners = &owners{disk: d, dir: d.commonDir + "/" + ownersDir, lockRoots: []string{t.shared.dir}, finish: t.finish}
	return t
}

func (t *tables) isShared(name Name) bool { return t.home(name) == t.commonDir }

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

func (t *tables) eachLogged(visit func(object.ID)) error {
	if err := t.shared.eachLogged(visit); err != nil || t.own == nil {
		return err
	}
	return t.own.eachLogged(visit)
}

// finish removes the table that a dead holder of the stack's lock wrote but did not list.
func (t *tables) finish(o *owner) error {
	if number, ours := lockOwner(t.shared.listPath() + lockSuffix); !ours || number != o.number {
		return nil
	}
	return t.removeUnlisted()
}

// removeUnlisted needs the stack's lock, under which nobody is about to list a table.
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
	case t.turn <- struct{}{}:
	case <-time.After(max(patienceWithOurs, t.tablesTimeout)):
		return nil, fmt.Errorf("%w: reftable/tables.list.lock exists", ErrLocked)
	}
	s = &tablesSession{tables: t, hasTurn: true}
	if s.owner, err = t.owners.acquire(); err == nil {
		err = s.owner.lock(t.shared.listPath(), t.tablesTimeout)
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
