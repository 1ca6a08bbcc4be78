package refs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"packd/internal/git/object"
)

// Update moves one ref. A symref is followed, unless Target is set.
type Update struct {
	Name         Name
	Old, New     object.ID // a zero Old expects no ref; a zero New deletes
	SkipOldCheck bool
	Target       Name // make Name a symref to this; Old is compared with what Name leads to now
}

func (u Update) deletes() bool { return u.New.IsZero() && u.Target == "" }

// State is a moment of a transaction, by the name Git's reference-transaction hook gets.
type State string

// The states. An error from the hook in the first two stops the transaction.
const (
	Preparing State = "preparing" // nothing is locked yet
	Prepared  State = "prepared"  // the refs are locked and their old values checked
	Committed State = "committed"
	Aborted   State = "aborted"
)

// Transaction is a set of updates. Unless it is atomic they fail singly, and deletions
// go first as a transaction of their own, so that one push can delete a and create a/b.
type Transaction struct {
	Updates []Update
	Atomic  bool

	Committer string    // for reflogs: "Name <mail>"
	Message   string    // for reflogs; empty: "push"
	When      time.Time // for reflogs; zero: now

	// Hook watches the states. From Prepared on it gets the updates that passed, with symrefs followed.
	Hook func(State, []Update) error
	// Peel lets packed-refs and reftables record what tags lead to. It may be nil.
	Peel PeelFunc
	// Sync makes the new objects durable. It runs beside the store's own first syncs, so that
	// both cost one wait, and no ref moves unless it succeeds. It may be nil, or run twice.
	Sync func() error
}

func (tx *Transaction) notify(state State, updates []Update) error {
	if tx.Hook == nil {
		return nil
	}
	if err := tx.Hook(state, updates); err != nil {
		return &HookError{state, err}
	}
	return nil
}

// Commit applies a transaction and returns one error per update. What succeeded is durable.
func (s *Store) Commit(tx Transaction) []error {
	failures := make([]error, len(tx.Updates))
	if d := s.slots.disk; exists(d.commonDir + "/" + shallowFile) {
		// The refs may rely on a shallow file whose directory entry is not synced yet.
		work := parallelJobs{func() error { return d.syncDir(d.commonDir) }}
		work.add(tx.Sync)
		tx.Sync = work.run
	}
	var first, second []int
	for i, u := range tx.Updates {
		if u.deletes() && !tx.Atomic {
			first = append(first, i)
		} else {
			second = append(second, i)
		}
	}
	for _, batch := range [][]int{first, second} {
		if len(batch) == 0 {
			continue
		}
		p := plan{store: s, tx: &tx, batch: batch, failures: failures}
		if err := p.run(); err != nil {
			for _, i := range batch {
				failures[i] = cmp.Or(failures[i], err)
			}
		}
	}
	return failures
}

// change is a checked update of a locked ref.
type change struct {
	old, new     entry
	oldID, newID object.ID // for reflogs: with symrefs followed
	via          []Name    // the symrefs that led here
}

func (c change) moves() bool { return !c.old.sameValue(c.new) }

// plan is the updates of a transaction that are locked and applied together.
type plan struct {
	store    *Store
	tx       *Transaction
	batch    []int // indexes into tx.Updates and failures
	failures []error

	session session
	changes []change
	passed  []Update
	byName  map[Name]int  // index into changes
	dirs    map[Name]Name // directories that created refs need, and one such ref
}

// run records the failures of single updates, and returns the error that fails all the others.
func (p *plan) run() error {
	asked := make([]Update, len(p.batch))
	for n, i := range p.batch {
		asked[n] = p.tx.Updates[i]
	}
	if err := p.tx.notify(Preparing, asked); err != nil {
		return err
	}
	err := p.underLocks()
	if err != nil || len(p.passed) == 0 {
		_ = p.tx.notify(Aborted, asked) // the hook's error changes nothing now
	} else {
		_ = p.tx.notify(Committed, p.passed)
	}
	return err
}

func (p *plan) underLocks() (err error) {
	if p.session, err = p.store.backend.begin(); err != nil {
		return err
	}
	defer p.session.close()
	if err := p.checkAll(); err != nil || len(p.passed) == 0 {
		return err
	}
	if err := p.tx.notify(Prepared, p.passed); err != nil {
		return err
	}
	slices.SortFunc(p.changes, func(a, b change) int { return byName(a.new, b.new) })
	return p.session.apply(p.changes, p.tx)
}

// checkAll locks in the order of names, so that two transactions do not wait for each other.
func (p *plan) checkAll() error {
	p.byName, p.dirs = make(map[Name]int, len(p.batch)), map[Name]Name{}
	order := slices.SortedStableFunc(slices.Values(p.batch), func(a, b int) int {
		return strings.Compare(string(p.tx.Updates[a].Name), string(p.tx.Updates[b].Name))
	})
	final := make([]Name, len(p.tx.Updates))
	for _, i := range order {
		final[i], p.failures[i] = p.check(p.tx.Updates[i])
		if p.failures[i] != nil && p.tx.Atomic {
			return ErrAtomic
		}
	}
	for _, i := range p.batch {
		if final[i] != "" {
			u := p.tx.Updates[i]
			u.Name = final[i]
			p.passed = append(p.passed, u)
		}
	}
	return nil
}

// check adds an update to the plan and returns the ref it moves: none if an alias moves it already.
func (p *plan) check(u Update) (Name, error) {
	c, err := p.changeFor(u)
	if err != nil {
		return "", err
	}
	name := c.new.name
	if i, ok := p.byName[name]; ok {
		if !p.changes[i].new.sameValue(c.new) {
			return "", ErrDuplicate
		}
		p.changes[i].via = append(p.changes[i].via, c.via...)
		return "", nil
	}
	if c.old.kind == absent && c.new.kind != absent {
		if err := p.reserve(name); err != nil {
			return "", err
		}
	}
	p.byName[name] = len(p.changes)
	p.changes = append(p.changes, c)
	return name, nil
}

func (p *plan) changeFor(u Update) (change, error) {
	zero := p.store.format.Zero()
	if !u.New.IsZero() && u.New.Format() != p.store.format {
		return change{}, fmt.Errorf("%s is not a %s object id", u.New, p.store.format)
	}
	chain, err := p.lockChain(u)
	if err != nil {
		return change{}, err
	}
	c := change{old: chain[len(chain)-1], oldID: zero, newID: zero}
	if c.old.hasID() {
		c.oldID = c.old.id
	}
	if err := compareOld(u, c.old); err != nil {
		return change{}, err
	}
	if u.Target != "" {
		c.old, c.new = chain[0], entry{name: u.Name, kind: symbolic, target: u.Target}
		return c, checkStorable(u.Target)
	}
	for _, symref := range chain[:len(chain)-1] {
		c.via = append(c.via, symref.name)
	}
	c.new = entry{name: c.old.name}
	if !u.deletes() {
		c.new.kind, c.new.id, c.newID = direct, u.New, u.New
	} else if c.new.name == Head {
		return change{}, fmt.Errorf("%w: a repository cannot be without HEAD", ErrBadName)
	}
	return c, nil
}

// lockChain locks an update's ref, and those that its symrefs lead to.
func (p *plan) lockChain(u Update) ([]entry, error) {
	var chain []entry
	name, retargets := u.Name, u.Target != ""
	for range maxSymrefDepth {
		if err := checkStorable(name); err != nil {
			return nil, err
		}
		e, err := p.session.lock(name)
		if retargets && chain != nil && errors.Is(err, ErrConflict) { // another ref is in the old target's way, so the target does not exist
			e, err = entry{name: name}, nil
		}
		if err != nil {
			return nil, err
		}
		chain = append(chain, e)
		if e.kind != symbolic || retargets && u.SkipOldCheck {
			return chain, nil
		}
		name = e.target
	}
	return nil, fmt.Errorf("%w: its symrefs form a circle or are nested too deeply", ErrBroken)
}

func compareOld(u Update, current entry) error {
	switch {
	case current.kind == broken && (!u.deletes() || !u.SkipOldCheck):
		return ErrBroken
	case u.SkipOldCheck:
		return nil
	}
	return CheckOld(u.Old, current.id)
}

// CheckOld compares the id that an update expects with the one that the ref has, as a transaction does.
// A zero id means no ref. The error is ErrExists, ErrMissing or ErrStale.
func CheckOld(expected, actual object.ID) error {
	switch {
	case expected.IsZero() && actual.IsZero():
		return nil
	case expected.IsZero():
		return ErrExists
	case actual.IsZero():
		return ErrMissing
	case actual != expected:
		return ErrStale
	}
	return nil
}

// reserve checks a new name against stored refs and those that this plan creates.
func (p *plan) reserve(name Name) error {
	if other, ok := p.dirs[name]; ok {
		return &ConflictError{name, other}
	}
	for parent := range name.Parents() {
		if i, ok := p.byName[parent]; ok && p.changes[i].new.kind != absent {
			return &ConflictError{name, parent}
		}
	}
	if err := p.session.checkAvailable(name); err != nil {
		return err
	}
	for parent := range name.Parents() {
		p.dirs[parent] = name
	}
	return nil
}

// withPeel records what e peels to, if that can be found out.
func withPeel(e entry, peel PeelFunc) entry {
	if e.kind != direct || peel == nil {
		return e
	}
	if peeled, err := peel(e.id); err == nil {
		e.kind = plain
		if !peeled.IsZero() && peeled != e.id {
			e.kind, e.peeled = tag, peeled
		}
	}
	return e
}
