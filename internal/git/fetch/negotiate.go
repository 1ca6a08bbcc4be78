package fetch

import (
	"context"
	"errors"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// negotiation learns which objects the client has.
type negotiation struct {
	view  *view
	wants []object.ID

	common   []object.ID // in the order that they were first named
	isCommon object.IDSet
	examined int // len(common) when isReady was last computed
	isReady  bool
	memory   *throttle.Reservation
}

func newNegotiation(ctx context.Context, v *view, wants []object.ID) *negotiation {
	return &negotiation{view: v, wants: wants, isCommon: object.IDSet{}, memory: throttle.NewReservation(ctx)}
}

// addHaves records the haves that the server has too.
func (n *negotiation) addHaves(ctx context.Context, haves []object.ID) error {
	known, err := n.view.known(ctx, haves)
	if err != nil {
		return err
	}
	for _, id := range known {
		if n.isCommon.Add(id) {
			n.common = append(n.common, id)
		}
	}
	return n.memory.Grow(ctx, limits.Bytes(len(n.common))*idMemory)
}

// ready reports whether every want reaches something common, so that more haves would save little.
func (n *negotiation) ready(ctx context.Context) (bool, error) {
	if n.isReady || n.examined == len(n.common) {
		return n.isReady, nil
	}
	n.examined = len(n.common)
	var err error
	if n.isReady, err = n.view.AllReach(ctx, n.wants, n.common); errors.Is(err, object.ErrMissing) {
		return false, nil // an unreachable have may have lost its parents; the client just sends more haves
	}
	return n.isReady, err
}
