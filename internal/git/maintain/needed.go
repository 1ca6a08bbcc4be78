package maintain

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

// keptObjects counts the objects that no ref reaches, and that stay for one reason.
type keptObjects struct {
	count  int
	reason string
}

// keepNeeded takes out of toPrune what the repository or a borrower still needs. No object stays
// without what it names.
func (p *pruning) keepNeeded() error {
	own := p.own
	var pinned, young []object.ID
	for id, when := range own.unreachable {
		if when.Equal(neverExpires) {
			pinned = append(pinned, id)
		} else if !p.toPrune.Has(id) {
			young = append(young, id)
		}
	}
	boundary, err := own.shallowParents()
	if err != nil {
		return err
	}
	reason := "a .keep file protects them: " + strings.Join(own.pinnedGarbage, ", ")
	return errors.Join(
		p.keep(own, pinned, reason),
		p.keep(own, boundary, "they are the history of a commit that the file shallow lists"),
		p.keep(own, young, "they are younger than the grace period"),
	)
}

// keepBorrowed takes out of toPrune all that a borrower's refs and its own objects lead to, even
// those objects that are garbage there.
func (p *pruning) keepBorrowed(borrower *reachability) error {
	starts, err := borrower.shallowParents()
	if err != nil {
		return err
	}
	starts = slices.AppendSeq(starts, maps.Keys(borrower.unreachable))
	reached, err := walkBeyond(p.ctx, borrower.snapshot.Objects(), borrower.reachable, starts)
	if err != nil {
		return err
	}
	before := len(p.toPrune)
	maps.DeleteFunc(p.toPrune, func(id object.ID, _ struct{}) bool { return reached.Has(id) || borrower.reachable.Contains(id) })
	p.noteKept(before-len(p.toPrune), "a repository borrows them: "+borrower.snapshot.Repo().Dir())
	return nil
}

func (p *pruning) keep(r *reachability, starts []object.ID, reason string) error {
	if len(p.toPrune) == 0 && !p.PruneNow {
		return nil
	}
	reached, err := walkBeyond(p.ctx, r.snapshot.Objects(), r.reachable, starts)
	count := 0
	for id := range reached {
		if _, stored := r.unreachable[id]; stored && p.counted.Add(id) {
			count++
		}
		delete(p.toPrune, id)
	}
	p.noteKept(count, reason)
	return err
}

func (p *pruning) noteKept(count int, reason string) {
	if count > 0 {
		p.kept = append(p.kept, keptObjects{count, reason})
	}
}

// reportKept says what no ref reaches and yet stays, for someone who wants to be rid of a secret.
func (p *pruning) reportKept() error {
	s := p.own.snapshot
	byRefs, err := s.Select(p.ctx, reach.Query{Wants: s.Tips(refs.Scope{})})
	if err != nil {
		return fmt.Errorf("find what only reflogs reach: %w", err)
	}
	p.noteKept(p.own.reachable.Count()-byRefs.Count(), "a reflog names them: run 'git reflog expire --expire=now --all' in "+s.Repo().Dir())
	for _, kept := range p.kept {
		p.meter.println(fmt.Sprintf("%d unreachable objects stay, because %s", kept.count, kept.reason))
	}
	for _, lender := range s.Alternates() {
		p.meter.println("Borrowed objects stay until their lender is pruned: " + lender)
	}
	return nil
}

// shallowParents lists the real parents of the reachable shallow commits. They are mostly missing.
// Where they are not, the entry may be a mistake, which must not cost the history.
func (r *reachability) shallowParents() (parents []object.ID, err error) {
	for _, id := range r.snapshot.Shallow() {
		if !r.reachable.Contains(id) {
			continue
		}
		commit, err := object.ReadCommit(r.snapshot, id)
		if err != nil {
			return nil, fmt.Errorf("read the shallow commit %s: %w", id, err)
		}
		parents = append(parents, commit.Parents...)
	}
	return parents, nil
}

// needsAny reports whether what has come since the snapshot needs an object in toPrune.
func (r *reachability) needsAny(ctx context.Context, toPrune object.IDSet) (needed bool, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	now, err := r.snapshot.Repo().Snapshot()
	if err != nil {
		return false, err
	}
	defer now.Close()
	if why := whyUnsafeToPrune(now); why != "" {
		return false, errors.New(why)
	}
	starts, err := rootsOf(now)
	if err != nil {
		return false, err
	}
	stored, err := takeInventory(now)
	if err != nil {
		return false, err
	}
	for _, file := range stored.packs {
		if slices.Contains(r.packs, file) {
			continue
		}
		for row := range file.Count() {
			if id := file.ID(row); !r.reachable.Contains(id) {
				starts = append(starts, id)
			}
		}
	}
	starts = append(starts, slices.DeleteFunc(stored.loose, object.NewIDSet(r.loose).Has)...)
	reached, err := walkBeyond(ctx, now.Objects(), r.reachable, starts)
	for id := range reached {
		needed = needed || toPrune.Has(id)
	}
	return needed, err
}
