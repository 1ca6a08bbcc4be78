package maintain

import (
	"context"
	"fmt"
	"os"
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
	snapshot      *repo.Snapshot
	reachable     *reach.Selection
	unreachable   map[object.ID]time.Time // with the latest time of any copy
	misplaced     map[*pack.File]bool     // a cruft pack with a reachable object, or another pack with an unreachable one
	pinnedGarbage []string                // the names of the pinned packs that hold an unreachable object
}

// neverExpires is the time of objects that a pinned pack holds.
var neverExpires = time.Unix(1<<32-1, 0)

// rootsOf lists the ids whose history must be kept: refs, hidden ones too, and the entries of reflogs.
func rootsOf(s *repo.Snapshot) ([]object.ID, error) {
	logged, err := s.Repo().Refs().ReflogIDs()
	if err != nil {
		return nil, err
	}
	roots := s.Tips(refs.Scope{})
	for _, id := range logged {
		stored, err := isStored(s.Objects(), id)
		if err != nil {
			return nil, fmt.Errorf("read %s, which a reflog names: %w", id, err)
		}
		if stored {
			roots = append(roots, id)
		}
	}
	return roots, nil
}

func selectReachable(ctx context.Context, s *repo.Snapshot) (*reach.Selection, error) {
	roots, err := rootsOf(s)
	if err != nil {
		return nil, err
	}
	reachable, err := s.Select(ctx, reach.Query{Wants: roots})
	if err != nil {
		return nil, fmt.Errorf("find the reachable objects: %w", err)
	}
	return reachable, nil
}

func findReachable(ctx context.Context, s *repo.Snapshot) (*reachability, error) {
	stored, err := takeInventory(s)
	if err != nil {
		return nil, fmt.Errorf("list the stored objects: %w", err)
	}
	reachable, err := selectReachable(ctx, s)
	if err != nil {
		return nil, err
	}
	r := &reachability{
		inventory: stored, snapshot: s, reachable: reachable,
		unreachable: map[object.ID]time.Time{}, misplaced: map[*pack.File]bool{},
	}
	for _, p := range r.packs {
		r.classifyPack(p)
		if r.pinned[p] && r.misplaced[p] {
			r.pinnedGarbage = append(r.pinnedGarbage, p.Name())
		}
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
	} else if r.cruft[p] && !when.After(modified(p.Stem()+".mtimes")) { // if it is newer, a ref has let go of one of its objects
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
