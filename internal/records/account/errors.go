package account

import "errors"

// Errors that a caller may act on. Those that are returned also name the user, token or key.
var (
	ErrBadLogin   = errors.New("the user name or token is wrong, revoked or expired")
	ErrUserExists = errors.New("there is already a user of that name") // in any mix of cases
	ErrNoUser     = errors.New("there is no user")
	ErrNoToken    = errors.New("there is no token")
	ErrNoKey      = errors.New("there is no key")
	ErrNoGrant    = errors.New("has no grant")
	ErrKeyTaken   = errors.New("belongs to another user")
)
