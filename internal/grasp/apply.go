package grasp

import (
	"errors"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

const (
	maxSources   = 64 // copies searched for a state's objects
	applyRetries = 3  // when a push moves the same refs meanwhile
)

// An outcome says what became of applying a state. With neither field set, objects were missing.
type outcome struct {
	aligned []*hostedCopy // their refs match the state
	refusal string
}

// apply makes the copies' refs match a state, as pushes by its author. Copies for which no
// repository here has the objects are left out. Of the others, none moves unless the gate passes all.
func (lp *lockedProject) apply(s *state, copies []*hostedCopy) (outcome, error) {
	var refusal string
	var tried []move
	for range applyRetries {
		aligned, moves, err := lp.plan(s, copies)
		if err != nil || len(moves) == 0 {
			return outcome{aligned: aligned}, err
		}
		if slices.EqualFunc(moves, tried, move.equal) {
			return outcome{aligned, refusal}, nil
		}
		if refusal, err = lp.s.run(lp.ctx, s.PubKey, moves); err != nil {
			return outcome{}, err
		}
		tried = moves
		if refusal == "" {
			moved := keep(copies, func(c *hostedCopy) bool {
				return slices.ContainsFunc(moves, func(m move) bool { return m.target == c.path })
			})
			return outcome{aligned: append(aligned, moved...)}, nil
		}
	}
	return outcome{}, errors.New("the refs keep changing while a state is applied")
}

// plan finds the copies that match the state already, and the moves that the others need.
func (lp *lockedProject) plan(s *state, copies []*hostedCopy) (aligned []*hostedCopy, moves []move, err error) {
	for _, c := range copies {
		m := move{target: c.path}
		err := lp.s.withSnapshot(lp.ctx, c.path, func(view *repo.Snapshot) (err error) {
			m.updates = s.changes(view.Refs)
			m.missing, err = missingTips(lp.ctx, view, newIDs(m.updates))
			return err
		})
		complete := true
		if err == nil && len(m.missing) > 0 {
			m.source, complete, err = lp.s.findSource(lp.ctx, lp.sourcesFor(c), m.missing)
		}
		switch {
		case err != nil:
			return nil, nil, err
		case len(m.updates) == 0:
			aligned = append(aligned, c)
		case complete:
			moves = append(moves, m.split()...)
		}
	}
	return aligned, moves, nil
}

// sourcesFor lists the other copies under the identifier, the maintainers' own first.
func (lp *lockedProject) sourcesFor(target *hostedCopy) []ident.Repo {
	var near, far []*hostedCopy
	for _, c := range lp.copies {
		switch {
		case c.path == target.path || !c.online() || !c.prepared:
		case target.hasMaintainer(c.owner):
			near = append(near, c)
		default:
			far = append(far, c)
		}
	}
	return paths(append(near, atMost(maxSources, far)...))
}

func paths(copies []*hostedCopy) []ident.Repo {
	all := make([]ident.Repo, len(copies))
	for i, c := range copies {
		all[i] = c.path
	}
	return all
}

func newIDs(updates []gate.Update) []object.ID {
	var ids []object.ID
	for _, u := range updates {
		if !u.IsDelete() {
			ids = append(ids, u.New)
		}
	}
	slices.SortFunc(ids, object.ID.Compare)
	return slices.Compact(ids)
}

// split separates the deletions that conflict with new names, as "a" does with "a/b": one ref
// transaction cannot hold both. They come second, since the last move lands first.
func (m move) split() []move {
	var created []refs.Name
	for _, u := range m.updates {
		if u.IsCreate() {
			created = append(created, u.Ref)
		}
	}
	conflicts := refs.ConflictsWith(created)
	inTheWay := func(u gate.Update) bool { return u.IsDelete() && conflicts(u.Ref) }
	clearing := move{target: m.target, updates: keep(m.updates, inTheWay)}
	if len(clearing.updates) == 0 {
		return []move{m}
	}
	m.updates = slices.DeleteFunc(m.updates, inTheWay)
	return []move{m, clearing}
}
