package push

import (
	"context"
	"errors"

	"packd/internal/base/limits"
	"packd/internal/git/gate"
)

// claimError is a quota's refusal, or its failure, in the words for the pusher.
type claimError struct {
	shown error
	full  bool
}

func (e *claimError) Error() string { return e.shown.Error() }

// claimRoom takes the room for a migration from each quota that the gates named.
func (a *attempt) claimRoom(ctx context.Context, size limits.Bytes) error {
	for _, claim := range a.Quotas {
		release, err := claim(ctx, size)
		if err != nil {
			a.endClaims(false)
			full := isLimit(err) || errors.As(err, new(*gate.Refusal))
			return &claimError{a.fromGate("claim room for the pushed objects", err), full}
		}
		a.claims = append(a.claims, release)
	}
	return nil
}

func (a *attempt) endClaims(stored bool) {
	for _, release := range a.claims {
		release(stored)
	}
	a.claims = nil
}

// migrateWithinQuota gives up the certificate of a push that brings nothing else, if it does not fit.
// Otherwise nobody who signs their pushes could clear out a full repository.
func (a *attempt) migrateWithinQuota(ctx context.Context) error {
	tips, _ := a.tips()
	err := a.quarantine.Migrate(ctx, tips)
	refused, ok := errors.AsType[*claimError](err)
	if !ok || !refused.full || a.Certificate == nil || a.Objects > 0 {
		return err
	}
	if err := a.quarantine.RemoveObject(a.Certificate.ID); err != nil {
		return err
	}
	a.warn("the push certificate is not stored: " + refused.Error())
	return a.quarantine.Migrate(ctx, tips)
}
