package refs

import (
	"errors"
	"fmt"
)

// Why an update fails. Where Git has words for a cause, they are the text.
var (
	ErrBadName   = errors.New("invalid ref name")
	ErrStale     = errors.New("incorrect old value provided")
	ErrExists    = errors.New("reference already exists")
	ErrMissing   = errors.New("reference does not exist")
	ErrConflict  = errors.New("refname conflict")
	ErrDuplicate = errors.New("multiple updates for one ref are not allowed")
	ErrBroken    = errors.New("reference is broken")
	ErrLocked    = errors.New("ref is locked by another process")
	ErrAtomic    = errors.New("atomic transaction failed") // this update was fine, another was not
	// ErrUncertain is the one failure after which a ref may have moved.
	ErrUncertain = errors.New("storage failed while the ref was being moved, so it may have either value")
)

func uncertain(cause error) error { return fmt.Errorf("%w: %w", ErrUncertain, cause) }

// ConflictError reports a name that cannot exist beside another, as a/b beside a. It is an ErrConflict.
type ConflictError struct{ Name, Existing Name }

func (e *ConflictError) Error() string {
	return fmt.Sprintf("%v: '%s' exists; cannot create '%s'", ErrConflict, e.Existing, e.Name)
}

func (e *ConflictError) Unwrap() error { return ErrConflict }

// HookError reports that Transaction.Hook stopped the transaction.
type HookError struct {
	State State
	Err   error
}

func (e *HookError) Error() string { return e.Err.Error() }
func (e *HookError) Unwrap() error { return e.Err }
