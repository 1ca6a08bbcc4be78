package host

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"strings"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/git/gate"
	"packd/internal/records/account"
)

// Caller is who asks, and how.
type Caller struct {
	User      account.User // zero: anonymous
	Protocol  ident.Protocol
	Remote    netip.Addr
	Key       ssh.PublicKey // that the user logged in with, over SSH
	UserAgent string        // the HTTP header, or the SSH client's version line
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

// Admit waits for a turn at expensive work, or refuses as Busy.
func (h *Host) Admit(ctx context.Context) (leave func(), err error) {
	if leave, err = h.Expensive.Enter(ctx); err != nil {
		return nil, &Refusal{Kind: Busy, Message: "the server is busy, try again shortly: " + err.Error(), Cause: err}
	}
	return leave, nil
}

// Open opens a repository for a caller who has at least the role needed. One that the caller may
// not read is refused exactly as a missing one is.
func (h *Host) Open(ctx context.Context, c Caller, path ident.Repo, need account.Role) (*Handle, error) {
	observe.From(ctx).Repo = path
	access, err := h.access(ctx, c, path)
	if err != nil {
		return nil, err
	}
	if access.Role < account.Read {
		return nil, c.NotFound()
	}
	r, err := h.OpenUnchecked(ctx, path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, c.notFoundAt(path)
	case err != nil:
		return nil, h.unreadable(err)
	case access.Role < need:
		r.Close()
		return nil, c.lacks(need, path)
	}
	r.Access = access
	return r, nil
}

func (h *Host) access(ctx context.Context, c Caller, path ident.Repo) (account.Access, error) {
	if path.IsNostr() {
		return h.nostrAccess(ctx, c, path)
	}
	access, err := h.Accounts.Access(ctx, c.User, path)
	if c.Protocol == ident.Git && access.Public && access.GitPush {
		access.Role = max(access.Role, account.Write)
	}
	return access, err
}

// nostrAccess gives readers' rights only: in these repositories a signed event, not a role, moves refs.
func (h *Host) nostrAccess(ctx context.Context, c Caller, path ident.Repo) (account.Access, error) {
	served, err := h.servesNostr(ctx, path)
	if err == nil && !served {
		err = c.notFoundAt(path)
	}
	return account.Access{Role: account.Read, Settings: account.Settings{Public: true}}, err
}

func (h *Host) servesNostr(ctx context.Context, path ident.Repo) (bool, error) {
	if h.NostrRepos == nil {
		return false, nil
	}
	return h.NostrRepos(ctx, path)
}

// Listing is a repository that a caller may read.
type Listing struct {
	Path ident.Repo
	account.Settings
	Role account.Role
}

// Visible lists the repositories that a user may read, sorted.
func (h *Host) Visible(ctx context.Context, user account.User) ([]Listing, error) {
	paths, err := h.List(ctx)
	if err != nil {
		return nil, err
	}
	accessAt, err := h.Accounts.AccessTable(ctx, user)
	if err != nil {
		return nil, err
	}
	var visible []Listing
	for _, path := range paths {
		access := accessAt(path)
		if path.IsNostr() {
			if access, err = h.nostrAccess(ctx, Caller{}, path); err != nil && RefusalOf(err).Kind == NotFound {
				continue
			} else if err != nil {
				return nil, err
			}
		}
		if access.Role >= account.Read {
			visible = append(visible, Listing{path, access.Settings, access.Role})
		}
	}
	return visible, nil
}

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

func (c Caller) lacks(need account.Role, path ident.Repo) error {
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

// unreadable tells a rightful reader why a repository cannot be opened, without the server's paths.
func (h *Host) unreadable(err error) error {
	if _, ok := errors.AsType[*Refusal](err); ok || h.store != Store(h.disk) {
		return err
	}
	cause := strings.ReplaceAll(err.Error(), h.disk.root+"/", "")
	return &Refusal{Kind: Failed, Message: "the repository cannot be opened: " + cause}
}

// grants is the first gate of every push. It refuses what the caller's role does not cover.
type grants struct {
	gate.AllowAll
	caller Caller
	repo   *Handle
}

// mayPush reports whether the caller could land anything at all.
func (g grants) mayPush() bool {
	return g.mayWrite() || g.repo.Access.RefsFor && !g.caller.Anonymous()
}

func (g grants) mayWrite() bool {
	return g.repo.Access.Role >= account.Write || g.repo.Path.IsNostr() && g.caller.Protocol != ident.Git
}

func (g grants) Authorize(_ context.Context, p *gate.Push) error {
	if g.mayWrite() {
		return nil
	}
	advice := g.caller.lacks(account.Write, p.Repo).Error()
	if g.mayPush() {
		advice += "\nTo propose a change instead, push to refs/for/<branch>/<topic>."
	}
	for _, c := range p.Pending() {
		proposal := strings.HasPrefix(string(c.Ref), "refs/for/") || strings.HasPrefix(string(c.Ref), "refs/changes/")
		if !g.mayPush() || !proposal { // the gate for changes judges the rest
			c.Refuse("no write access", advice)
		}
	}
	return nil
}

func (grants) Finished(ctx context.Context, p *gate.Push) {
	r := observe.From(ctx)
	for _, c := range p.Commands {
		if refusal := c.Refusal(); refusal == nil {
			r.Landed++
		} else if r.Declined++; r.Err == nil {
			r.Outcome, r.Err = observe.Refused, refusal
		}
	}
}
