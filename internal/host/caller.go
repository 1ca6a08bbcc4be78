package host

import (
	"context"
	"errors"
	"net/netip"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/records/account"
)

// Caller is who asks, and how.
type Caller struct {
	User      account.User // zero: anonymous
	Protocol  ident.Protocol
	Remote    netip.Addr
	Key       ssh.PublicKey // that the user logged in with, over SSH
	UserAgent string        // the HTTP header, or the SSH client's version line
	// Preauthorized says that an embedding program has judged the request by its path. That path then
	// means only the repository that is stored under exactly it.
	Preauthorized bool
}

// Anonymous reports whether nobody is logged in.
func (c Caller) Anonymous() bool { return c.User.Name == ident.Anonymous }

// Login returns a token's user. A claimed name, if not empty, must be that user's.
// Failures count against the remote address.
func (h *Host) Login(ctx context.Context, remote netip.Addr, claimed string, token account.Secret) (account.User, error) {
	if err := h.CheckLogins(remote); err != nil {
		return account.User{}, err
	}
	user, err := h.Accounts.Authenticate(ctx, claimed, token)
	if errors.Is(err, account.ErrBadLogin) {
		h.FailLogin(remote)
		return user, Refuse(LoginRequired, "%v: log in with your user name, and a token as the password", err)
	}
	observe.From(ctx).User = user.Name
	return user, err
}

// LoginKey returns an SSH key's user, or account.ErrBadLogin. Clients offer their keys in turn, so
// a miss is not counted: call FailLogin once for a connection that never logs in.
func (h *Host) LoginKey(ctx context.Context, remote netip.Addr, key ssh.PublicKey) (account.User, error) {
	if err := h.CheckLogins(remote); err != nil {
		return account.User{}, err
	}
	return h.Accounts.UserByKey(ctx, key)
}

// CheckLogins refuses an address that has failed to log in too often.
func (h *Host) CheckLogins(remote netip.Addr) error {
	if err := h.logins.Check(remote); err != nil {
		return Refuse(Locked, "%v: wait a minute", err)
	}
	return nil
}

// FailLogin counts a failed login.
func (h *Host) FailLogin(remote netip.Addr) { h.logins.Fail(remote) }

var errNotFound = Refuse(NotFound, "repository not found: check its path, and that you have been granted access")

// NotFound is the answer for a repository that is missing or closed to the caller.
// Over HTTP it asks an anonymous caller to log in.
func (c Caller) NotFound() error {
	if c.Anonymous() && c.Protocol == ident.HTTP {
		return Refuse(LoginRequired, "log in with your user name, and a token as the password")
	}
	return errNotFound
}

func (c Caller) notFoundAt(path ident.Repo) error {
	if path.IsNostr() {
		return errNotFound // no login would help
	}
	return c.NotFound()
}

func (c Caller) lacks(need perm.Role, path ident.Repo) error {
	switch {
	case c.Protocol == ident.Git:
		return Refuse(Denied, "pushing over git:// is off for %s: use HTTP or SSH", path)
	case path.IsNostr():
		return Refuse(Denied, "%s is governed by Nostr events, and grants no %s access", path, need)
	case c.Anonymous():
		return c.NotFound()
	}
	return Refuse(Denied, "%s has no %s access to %s: ask an administrator for `packd repo grant %[3]s %[1]s %[2]s`", c.User.Name, need, path)
}
