package lfsapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/records/account"
)

const (
	ticketScheme   = "RemoteAuth "
	ticketLifetime = time.Hour
)

// ticket stands in for an SSH key or a token, on one repository's LFS routes. That login and its
// user's rights are looked up at each use.
type ticket struct {
	Key     []byte         `json:",omitempty"` // in SSH's wire format
	Token   account.Secret `json:",omitempty"`
	User    ident.User     // a key may pass to another user, but a ticket does not; empty in those of an older packd
	Repo    ident.Repo
	Upload  bool
	Expires time.Time

	header string // the sealed ticket, as the value of Authorization
}

func (a *API) newTicket(caller host.Caller, path ident.Repo, op operation) (*ticket, error) {
	t := ticket{Token: caller.Token, User: caller.User.Name, Repo: path, Upload: op == upload, Expires: time.Now().Add(ticketLifetime)}
	if caller.Key != nil {
		t.Key = caller.Key.Marshal()
	}
	sealed, err := a.tickets.Seal(t, t.Expires)
	if err != nil {
		return nil, fmt.Errorf("seal an LFS ticket: %w", err)
	}
	t.header = ticketScheme + sealed
	return &t, nil
}

// action tells a client where to send a request, and with which credentials.
type action struct {
	Href      string            `json:"href"`
	Header    map[string]string `json:"header,omitempty"`
	ExpiresIn int               `json:"expires_in,omitempty"`
}

// Authenticate answers `git-lfs-authenticate PATH OPERATION`.
func (a *API) Authenticate(ctx context.Context, caller host.Caller, path ident.Repo, name string, out io.Writer) error {
	op, err := parseOperation(name)
	if err != nil {
		return err
	}
	if r, err := a.host.Open(ctx, caller, path, op.role()); err == nil {
		r.Close()
	} else if op == download || !a.host.MayCreate(ctx, caller, path) {
		return err
	}
	t, err := a.newTicket(caller, path, op)
	if err != nil {
		return err
	}
	return json.NewEncoder(out).Encode(t.action(a.baseURL() + path.URLPath() + ".git" + route))
}

func (t *ticket) action(href string) *action {
	return &action{href, map[string]string{"Authorization": t.header}, max(1, int(time.Until(t.Expires).Seconds()))}
}

// identify accepts a ticket, or any login that Git's routes accept.
func (c *call) identify() (err error) {
	c.caller = githttp.Anonymous(c.r)
	if c.path.IsNostr() {
		return nil // no login counts there
	}
	if sealed, isTicket := strings.CutPrefix(c.r.Header.Get("Authorization"), ticketScheme); isTicket {
		return c.redeem(sealed)
	}
	c.caller, err = githttp.Authenticate(c.host, c.r)
	return err
}

var errStaleTicket = host.Refuse(host.LoginRequired, "the LFS ticket is no longer valid, or is for another repository")

// redeem makes a ticket's user the caller.
func (c *call) redeem(sealed string) error {
	t, err := c.tickets.Open(sealed)
	if err != nil || t.Repo != c.path {
		return errStaleTicket
	}
	c.caller.Token = t.Token
	if t.Key != nil {
		if c.caller.Key, err = ssh.ParsePublicKey(t.Key); err != nil {
			return fmt.Errorf("read the key of an LFS ticket: %w", err)
		}
	}
	c.caller, err = c.host.Reauthenticate(c.ctx, c.caller)
	if err != nil && !errors.Is(err, account.ErrBadLogin) {
		return err
	}
	if err != nil || t.User != "" && t.User != c.caller.User.Name {
		return errStaleTicket
	}
	t.header = ticketScheme + sealed
	c.ticket = &t
	observe.From(c.ctx).User = c.caller.User.Name
	return nil
}
