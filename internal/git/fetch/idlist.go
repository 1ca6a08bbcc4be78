package fetch

import (
	"context"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

const (
	// compactFrom is more lines of one kind than an ordinary request has.
	compactFrom = 4096
	// idMemory is what an id takes, in a list and in the sets that are made from it.
	idMemory = 256
)

// idList holds the ids of one kind of line. A long one drops repeats, and what the reader cannot be
// shown to have, so that its memory follows the repository and not the request.
type idList struct {
	ids       []object.ID
	compacted int // how many of them have been checked
	memory    *throttle.Reservation
}

// add takes a have or a shallow commit. An unknown one changes no pack.
func (l *idList) add(ctx context.Context, v *view, id object.ID) error {
	return l.addChecked(ctx, v, id, func(ids []object.ID) ([]object.ID, error) { return v.known(ctx, ids) })
}

// addWant refuses a long request at the first want that it may not have.
func (l *idList) addWant(ctx context.Context, v *view, id object.ID) error {
	return l.addChecked(ctx, v, id, func(ids []object.ID) ([]object.ID, error) { return ids, v.authorize(ctx, ids) })
}

// addEach keeps every id, since each gets an answer.
func (l *idList) addEach(ctx context.Context, id object.ID) error {
	if l.memory == nil {
		l.memory = throttle.NewReservation(ctx)
	}
	l.ids = append(l.ids, id)
	return l.memory.Add(ctx, idMemory)
}

func (l *idList) addChecked(ctx context.Context, v *view, id object.ID, check func([]object.ID) ([]object.ID, error)) error {
	// Git's own server answers every line, and its tests count on that.
	if len(l.ids)-l.compacted >= max(compactFrom, l.compacted) && !v.allowUnreachable {
		l.ids = distinct(l.ids)
		kept, err := check(l.ids[l.compacted:])
		if err != nil {
			return err
		}
		l.ids = append(l.ids[:l.compacted], kept...)
		l.compacted = len(l.ids)
		l.memory.Shrink(limits.Bytes(len(l.ids)) * idMemory)
	}
	return l.addEach(ctx, id)
}
