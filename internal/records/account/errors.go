package account

import (
	"errors"
	"fmt"
	"slices"
)

// Errors that a caller may act on. Those that are returned also name the user, token or key.
var (
	ErrBadLogin   = errors.New("the token is wrong, revoked or expired")
	ErrUserExists = errors.New("there is already a user of that name") // in any mix of cases
	ErrNoUser     = errors.New("there is no user")
	ErrNoToken    = errors.New("there is no token")
	ErrNoKey      = errors.New("there is no key")
	ErrNoGrant    = errors.New("has no grant")
	ErrKeyTaken   = errors.New("belongs to another user")
)

// expected are the errors that explain themselves to a user.
var expected = []error{ErrBadLogin, ErrUserExists, ErrNoUser, ErrNoToken, ErrNoKey, ErrNoGrant, ErrKeyTaken}

// wrap says what was being done when the database failed. It returns nil and the expected errors as they are.
func wrap(err error, format string, args ...any) error {
	if err == nil || slices.ContainsFunc(expected, func(target error) bool { return errors.Is(err, target) }) {
		return err
	}
	return fmt.Errorf("%s: %w", fmt.Sprintf(format, args...), err)
}
