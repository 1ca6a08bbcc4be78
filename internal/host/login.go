package host

import (
	"context"
	"errors"
	"net/netip"

	"packd/internal/base/observe"
	"packd/internal/records/account"
)

// Login returns the caller as a token's user. A good token is taken whatever has failed at its
// address: tokens are too long to guess, so refusing one would only shut out those who share the address.
func (h *Host) Login(ctx context.Context, c Caller, token account.Secret) (Caller, error) {
	user, err := h.Accounts.Authenticate(ctx, token)
	if errors.Is(err, account.ErrBadLogin) {
		return c, h.FailLogin(c.Remote, Refuse(LoginRequired, "%v: log in with a valid token as the password", err))
	}
	if err != nil {
		return c, err
	}
	c.User = user
	c.Token = token
	observe.From(ctx).User = user.Name
	return c, nil
}

// CheckLogins refuses an address that has failed to log in too often. Ask it only of a login that has failed.
func (h *Host) CheckLogins(remote netip.Addr) error {
	if err := h.logins.Check(remote); err != nil {
		return Refuse(Locked, "this login is not valid, and %v: use a valid token or key, or wait a minute", err)
	}
	return nil
}

// FailLogin counts a failed login. It returns the failure, or the refusal of CheckLogins in its place.
func (h *Host) FailLogin(remote netip.Addr, failure error) error {
	if err := h.CheckLogins(remote); err != nil {
		return err
	}
	h.logins.Fail(remote)
	return failure
}

// Reauthenticate returns the caller with the user that their key or token has now, or
// account.ErrBadLogin. A caller who has neither is returned unchanged.
func (h *Host) Reauthenticate(ctx context.Context, c Caller) (_ Caller, err error) {
	switch {
	case c.Key != nil:
		c.User, err = h.Accounts.UserByKey(ctx, c.Key)
	case c.Token != "":
		c.User, err = h.Accounts.Authenticate(ctx, c.Token)
	}
	return c, err
}
