package maintain

import (
	"context"
	"maps"
	"os"
	"slices"
	"time"

	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// survey sorts one repository's stored objects by whether anything reaches them.
type survey struct {
	*inventory
	snapshot    *repo.Snapshot
	roots       []object.ID
	reachable   *reach.Selection
	unreachable map[object.ID]time.Time // with the latest time of any copy
	tainted     map[*pack.File]bool     // holds what does not belong in a pack of its kind
}

// forever is the time of objects that a pinned pack holds.
var forever = time.Unix(1<<32-1, 0)

// rootsOf lists what must stay whole: refs, hidden ones too, and the entries of reflogs.
func rootsOf(s *repo.Snapshot) ([]object.ID, error) {
	logged, err := s.Repo().Refs().ReflogIDs()
	return append(s.Tips(refs.Scope{}), slices.DeleteFunc(logged, func(id object.ID) bool { return !s.Has(id) })...), err
}

func takeSurvey(ctx context.Context, s *repo.Snapshot) (_ *survey, err error) {
	v := &survey{snapshot: s, unreachable: map[object.ID]time.Time{}, tainted: map[*pack.File]bool{}}
	if v.inventory, err = takeInventory(s); err != nil {
		return nil, err
	}
	if v.roots, err = rootsOf(s); err != nil {
		return nil, err
	}
	if v.reachable, err = s.Select(ctx, reach.Query{Wants: v.roots}); err != nil {
		return nil, err
	}
	for _, p := range v.packs {
		v.surveyPack(p)
	}
	for _, id := range v.loose {
		if !v.reachable.Contains(id) {
			v.note(id, modified(odb.LoosePath(s.Repo().ObjectDir(), id)))
		}
	}
	return v, nil
}

// modified takes a file that cannot be asked for new.
func modified(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Now()
	}
	return info.ModTime()
}

func (v *survey) surveyPack(p *pack.File) {
	when := modified(p.Stem() + ".pack")
	var times []time.Time
	if v.pinned[p] {
		when = forever
	} else if v.cruft[p] {
		times, _ = p.ReadMtimes() // without them, the pack's own time is the safe one
	}
	for row := range p.Count() {
		id := p.ID(row)
		reachable := v.reachable.Contains(id)
		if reachable == v.cruft[p] {
			v.tainted[p] = true
		}
		if times != nil {
			when = times[row]
		}
		if !reachable {
			v.note(id, when)
		}
	}
}

func (v *survey) note(id object.ID, when time.Time) {
	if before, ok := v.unreachable[id]; !ok || when.After(before) {
		v.unreachable[id] = when
	}
}

// spare takes out of doomed what the survey's roots reach, and its unreachable objects that are not
// doomed: an object is never kept without its history.
func (v *survey) spare(ctx context.Context, doomed map[object.ID]bool) error {
	var staying []object.ID
	for id := range v.unreachable {
		if !doomed[id] {
			staying = append(staying, id)
		}
	}
	reached, err := v.snapshot.Select(ctx, reach.Query{Wants: staying, Haves: v.roots, Lenient: true})
	if err != nil {
		return err
	}
	maps.DeleteFunc(doomed, func(id object.ID, _ bool) bool { return v.reachable.Contains(id) || reached.Contains(id) })
	return nil
}

// needsAny reports whether what was pushed since the survey relies on a doomed object.
func (v *survey) needsAny(ctx context.Context, doomed map[object.ID]bool) (bool, error) {
	now, err := v.snapshot.Repo().Snapshot()
	if err != nil {
		return false, err
	}
	defer now.Close()
	wants, err := rootsOf(now)
	if err != nil {
		return false, err
	}
	for _, p := range now.Objects().Packs() {
		if !slices.Contains(v.snapshot.Objects().Packs(), p) {
			for row := range p.Count() {
				if id := p.ID(row); !v.reachable.Contains(id) {
					wants = append(wants, id)
				}
			}
		}
	}
	reached, err := now.Select(ctx, reach.Query{Wants: wants, Haves: v.roots, Lenient: true})
	if err != nil {
		return false, err
	}
	for id := range doomed {
		if reached.Contains(id) {
			return true, nil
		}
	}
	return false, nil
}
