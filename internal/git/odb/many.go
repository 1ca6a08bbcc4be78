package odb

import (
	"slices"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// MaybeStored returns ids without those that are surely missing. It lists the loose objects once,
// where Stored makes several system calls for each missing id.
func (v *View) MaybeStored(ids []object.ID) []object.ID {
	kept, err := v.withoutMissing(ids)
	if err != nil || v.Quarantined() {
		return ids
	}
	return kept
}

func (v *View) withoutMissing(ids []object.ID) (kept []object.ID, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	loose := object.NewIDSet([]object.ID{v.Format().EmptyTree()})
	for _, dir := range v.set.dirs {
		listed, err := ListLoose(dir, v.Format())
		if err != nil {
			return nil, err
		}
		for _, id := range listed {
			loose.Add(id)
		}
	}
	// The packs come second, since a repack may have moved loose objects into a new one.
	now, err := v.store.acquire(true)
	if err != nil {
		return nil, err
	}
	defer now.release()
	packs := v.set.packs
	if now != v.set {
		packs = slices.Concat(packs, now.packs)
	}
	for _, id := range ids {
		if found, _ := findIn(packs, id); found != nil || loose.Has(id) {
			kept = append(kept, id)
		}
	}
	return kept, nil
}
