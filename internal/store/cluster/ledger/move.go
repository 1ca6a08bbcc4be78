package ledger

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"packd/internal/git/refs"
)

const maxSymrefDepth = 5

// refTable holds the refs that a transaction's updates depend on.
type refTable map[refs.Name]Ref

// queueRefs reads all symrefs, the named refs and those that symrefs lead to, and every ref that could
// be in the way of a new one: those above it, and more of those below it than the updates can delete.
func (tx *Tx) queueRefs(batch *pgx.Batch, updates []refs.Update) {
	var exact, created [][]byte
	deletions := 0
	for _, u := range updates {
		exact = append(exact, []byte(u.Name))
		if deletes(u) {
			deletions++
		} else if u.Old.IsZero() || u.SkipOldCheck || u.Target != "" {
			created = append(created, []byte(u.Name))
		}
	}
	batch.Queue(`WITH symrefs AS (SELECT name, id, target FROM cluster_refs WHERE repo = $1 AND target <> ''),
		fresh AS (SELECT unnest($3::bytea[]) AS name UNION SELECT target FROM symrefs),
		wanted AS (
			SELECT unnest($2::bytea[]) AS name
			UNION SELECT target FROM symrefs
			UNION SELECT substring(name FOR at) FROM fresh, generate_series(5, length(name) - 1) AS at WHERE get_byte(name, at) = 47)
		SELECT * FROM symrefs
		UNION ALL SELECT found.* FROM wanted, LATERAL (
			SELECT name, id, target FROM cluster_refs WHERE repo = $1 AND name = wanted.name LIMIT 1) AS found
		UNION ALL SELECT found.* FROM fresh, LATERAL (
			SELECT name, id, target FROM cluster_refs WHERE repo = $1 AND id <> ''
			AND name > fresh.name || '/'::bytea AND name < fresh.name || '0'::bytea ORDER BY name LIMIT $4) AS found`,
		tx.repo, exact, created, deletions+1).Query(tx.scanRefs(func(ref Ref) { tx.refs[ref.Name] = ref }))
}

func deletes(u refs.Update) bool { return u.New.IsZero() && u.Target == "" }

// Move checks a transaction as refs.Store.Commit does, and gathers what passes. It returns one error
// for each update, and those that passed with symrefs followed. Of the hook it calls only Prepared.
func (tx *Tx) Move(t refs.Transaction) (failures []error, passed []refs.Update) {
	failures = make([]error, len(t.Updates))
	order := make([]int, len(t.Updates))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return inCheckingOrder(t.Updates[a], t.Updates[b]) })
	d := plan{before: tx.refs, after: refTable{}, atomic: t.Atomic}
	for _, i := range order {
		u, err := d.add(t.Updates[i])
		failures[i] = err
		if err == nil {
			passed = append(passed, u)
		} else if t.Atomic {
			return failOthers(failures, refs.ErrAtomic), nil
		}
	}
	if t.Hook != nil && len(passed) > 0 {
		if err := t.Hook(refs.Prepared, passed); err != nil {
			return failOthers(failures, &refs.HookError{State: refs.Prepared, Err: err}), nil
		}
	}
	for _, ref := range d.after {
		if !ref.Same(tx.refs[ref.Name]) {
			tx.Set(ref)
		}
	}
	return failures, passed
}

// inCheckingOrder puts deletions first, so that one push can delete a and create a/b.
func inCheckingOrder(a, b refs.Update) int {
	switch {
	case deletes(a) == deletes(b):
		return strings.Compare(string(a.Name), string(b.Name))
	case deletes(a):
		return -1
	}
	return 1
}

func failOthers(failures []error, err error) []error {
	for i := range failures {
		if failures[i] == nil {
			failures[i] = err
		}
	}
	return failures
}

// plan is what one transaction would change.
type plan struct {
	before, after refTable
	atomic        bool
	below         map[refs.Name]refs.Name // for each directory, a ref in it; made at the first creation
}

// get sees the plan's deletions unless it is atomic: then, as in Git, a deleted name still conflicts with new ones.
func (d *plan) get(name refs.Name) Ref {
	if ref, ok := d.after[name]; ok && !ref.Exists() && !d.atomic {
		return ref
	}
	ref := d.before[name]
	ref.Name = name
	return ref
}

func (d *plan) add(u refs.Update) (refs.Update, error) {
	last, err := d.follow(u.Name)
	if err != nil {
		return u, err
	}
	if err := refs.CheckOld(u.Old, last.ID); err != nil && !u.SkipOldCheck {
		return u, err
	}
	next := Ref{Name: last.Name, ID: u.New}
	if u.Target != "" {
		next = Ref{Name: u.Name, Target: u.Target}
		if err := checkName(u.Target); err != nil {
			return u, err
		}
	}
	if next.Name == refs.Head && !next.Exists() {
		return u, fmt.Errorf("%w: a repository cannot be without HEAD", refs.ErrBadName)
	}
	if earlier, ok := d.after[next.Name]; ok && !earlier.Same(next) && (d.atomic || earlier.Exists()) {
		return u, refs.ErrDuplicate
	}
	if next.Exists() && !d.get(next.Name).Exists() {
		if err := d.reserve(next.Name); err != nil {
			return u, err
		}
	}
	d.after[next.Name] = next
	u.Name = next.Name
	return u, nil
}

func (d *plan) follow(name refs.Name) (Ref, error) {
	for range maxSymrefDepth {
		if err := checkName(name); err != nil {
			return Ref{}, err
		}
		ref := d.get(name)
		if ref.Target == "" {
			return ref, nil
		}
		name = ref.Target
	}
	return Ref{}, fmt.Errorf("%w: its symrefs form a circle or are nested too deeply", refs.ErrBroken)
}

func checkName(name refs.Name) error {
	if err := refs.CheckName(name); err != nil || name == refs.Head || name.Under("refs/") {
		return err
	}
	return fmt.Errorf("%w: %.200q is not under refs/", refs.ErrBadName, name)
}

// reserve checks that name is neither a directory of refs nor below a ref.
func (d *plan) reserve(name refs.Name) error {
	if d.below == nil {
		d.below = map[refs.Name]refs.Name{}
		for _, known := range slices.Backward(slices.Sorted(maps.Keys(d.before))) {
			if d.get(known).Exists() {
				d.addParents(known)
			}
		}
	}
	if other, ok := d.below[name]; ok {
		return &refs.ConflictError{Name: name, Existing: other}
	}
	for dir := range name.Parents() {
		if d.get(dir).Exists() || d.after[dir].Exists() {
			return &refs.ConflictError{Name: name, Existing: dir}
		}
	}
	d.addParents(name)
	return nil
}

func (d *plan) addParents(name refs.Name) {
	for dir := range name.Parents() {
		d.below[dir] = name
	}
}
