package fetch

import (
	"context"
	"errors"

	"packd/internal/git/object"
)

// negotiation learns which objects the client has.
type negotiation struct {
	view  *view
	wants []object.ID

	common   []object.ID // in the order that they were first named
	isCommon object.IDSet
	examined int // how many of common there were when enough was worked out
	enough   bool
}

func newNegotiation(v *view, wants []object.ID) *negotiation {
	return &negotiation{view: v, wants: wants, isCommon: object.IDSet{}}
}

// offer takes some of the client's haves.
func (n *negotiation) offer(ctx context.Context, haves []object.ID) error {
	known, err := n.view.known(ctx, haves)
	if err != nil {
		return err
	}
	for _, id := range known {
		if n.isCommon.Add(id) {
			n.common = append(n.common, id)
		}
	}
	return nil
}

// ready reports whether every want reaches something common, so that more haves would save little.
func (n *negotiation) ready(ctx context.Context) (bool, error) {
	if n.enough || n.examined == len(n.common) {
		return n.enough, nil
	}
	n.examined = len(n.common)
	var err error
	if n.enough, err = n.view.AllReach(ctx, n.wants, n.common); errors.Is(err, object.ErrMissing) {
		return false, nil // an unreachable have may have lost its parents; the client just says more
	}
	return n.enough, err
}
