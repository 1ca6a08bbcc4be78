package maintain

import (
	"context"
	"fmt"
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

// reachability sorts one repository's stored objects by whether anything reaches them.
type reachability struct {
	*inventory
	snapshot    *repo.Snapshot
	roots       []object.ID
	reachable   *reach.Selection
	unreachable map[object.ID]time.Time // with the latest time of any copy
	misplaced   map[*pack.File]bool     // a cruft pack with a reachable object, or another pack with an unreachable one
}

// neverExpires is the time of objects that a pinned pack holds.
var neverExpires = time.Unix(1<<32-1, 0)

// rootsOf lists the ids whose history must be kept: refs, hidden ones too, and the entries of reflogs.
func rootsOf(s *repo.Snapshot) ([]object.ID, error) {
	logged, err := s.Repo().Refs().ReflogIDs()
	return append(s.Tips(refs.Scope{}), slices.DeleteFunc(logged, func(id object.ID) bool { return !s.Has(id) })...), err
}

func findReachable(ctx context.Context, s *repo.Snapshot) (*reachability, error) {
	stored, err := takeInventory(s)
	if err != nil {
		return nil, fmt.Errorf("list the stored objects: %w", err)
	}
	roots, err := rootsOf(s)
	if err != nil {
		return nil, err
	}
	reachable, err := s.Select(ctx, reach.Query{Wants: roots})
	if err != nil {
		return nil, fmt.Errorf("find the reachable objects: %w", err)
	}
	r := &reachability{
		inventory: stored, snapshot: s, roots: roots, reachable: reachable,
		unreachable: map[object.ID]time.Time{}, misplaced: map[*pack.File]bool{},
	}
	for _, p := range r.packs {
		r.classifyPack(p)
	}
	for _, id := range r.loose {
		if !r.reachable.Contains(id) {
			r.noteUnreachable(id, modified(odb.LoosePath(s.Repo().ObjectDir(), id)))
		}
	}
	return r, nil
}

// modified returns a file's modification time. If stat fails it returns now, so that nothing expires early.
func modified(path string) time.Time {
	info, err := os.Stat(path)
	if err != nil {
		return time.Now()
	}
	return info.ModTime()
}

func (r *reachability) classifyPack(p *pack.File) {
	when := modified(p.Stem() + ".pack")
	var times []time.Time
	if r.pinned[p] {
		when = neverExpires
	} else if r.cruft[p] {
		times, _ = p.ReadMtimes() // without them, the pack's own time is the safe one
	}
	for row := range p.Count() {
		id := p.ID(row)
		reachable := r.reachable.Contains(id)
		if reachable == r.cruft[p] {
			r.misplaced[p] = true
		}
		if times != nil {
			when = times[row]
		}
		if !reachable {
			r.noteUnreachable(id, when)
		}
	}
}

func (r *reachability) noteUnreachable(id object.ID, when time.Time) {
	if before, ok := r.unreachable[id]; !ok || when.After(before) {
		r.unreachable[id] = when
	}
}

// keepNeeded takes out of toPrune all that is reached by the roots, or by an unreachable object that
// stays: an object is never kept without its history.
func (r *reachability) keepNeeded(ctx context.Context, toPrune map[object.ID]bool) error {
	var kept []object.ID
	for id := range r.unreachable {
		if !toPrune[id] {
			kept = append(kept, id)
		}
	}
	reached, err := r.snapshot.Select(ctx, reach.Query{Wants: kept, Haves: r.roots, Lenient: true})
	if err != nil {
		return err
	}
	maps.DeleteFunc(toPrune, func(id object.ID, _ bool) bool { return r.reachable.Contains(id) || reached.Contains(id) })
	return nil
}

// needsAny reports whether what was pushed since the snapshot needs an object in toPrune.
func (r *reachability) needsAny(ctx context.Context, toPrune map[object.ID]bool) (bool, error) {
	now, err := r.snapshot.Repo().Snapshot()
	if err != nil {
		return false, err
	}
	defer now.Close()
	wants, err := rootsOf(now)
	if err != nil {
		return false, err
	}
	for _, p := range now.Objects().Packs() {
		if !slices.Contains(r.snapshot.Objects().Packs(), p) {
			for row := range p.Count() {
				if id := p.ID(row); !r.reachable.Contains(id) {
					wants = append(wants, id)
				}
			}
		}
	}
	reached, err := now.Select(ctx, reach.Query{Wants: wants, Haves: r.roots, Lenient: true})
	if err != nil {
		return false, err
	}
	for id := range toPrune {
		if reached.Contains(id) {
			return true, nil
		}
	}
	return false, nil
}
