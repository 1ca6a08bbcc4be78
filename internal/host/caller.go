package host

import (
	"net/netip"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/records/account"
)

// Caller is who asks, and how.
type Caller struct {
	User      account.User // zero: anonymous
	Protocol  ident.Protocol
	Remote    netip.Addr
	Key       ssh.PublicKey  // that the user logged in with, over SSH
	Token     account.Secret // that the user logged in with, over HTTP
	UserAgent string         // the HTTP header, or the SSH client's version line
	// Preauthorized says that an embedding program has judged the request by its path. That path then
	// means only the repository that is stored under exactly it.
	Preauthorized bool
}

// Anonymous reports whether nobody is logged in.
func (c Caller) Anonymous() bool { return c.User.Name == ident.Anonymous }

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
