package lfsapi

import (
	"context"
	"encoding/json"
	"errors"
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

// ticket stands in for an SSH key over HTTP, in one repository. It names the key; the user's rights are
// looked up at each use.
type ticket struct {
	Key     []byte // in SSH's wire format
	Repo    ident.Repo
	Upload  bool
	Expires time.Time
}

// action tells a client where to send a request, and with which credentials.
type action struct {
	Href      string            `json:"href"`
	Header    map[string]string `json:"header,omitempty"`
	ExpiresIn int               `json:"expires_in,omitempty"`
}

// Authenticate answers `git-lfs-authenticate PATH OPERATION`.
func (a *API) Authenticate(ctx context.Context, caller host.Caller, key ssh.PublicKey, path ident.Repo, name string, out io.Writer) error {
	op, err := parseOperation(name)
	if err != nil {
		return err
	}
	if r, err := a.host.Open(ctx, caller, path, op.role()); err == nil {
		r.Close()
	} else if op == download || !a.host.MayCreate(ctx, caller, path) {
		return err
	}
	t := ticket{Key: key.Marshal(), Repo: path, Upload: op == upload, Expires: time.Now().Add(ticketLifetime)}
	sealed, err := a.tickets.Seal(t, t.Expires)
	if err != nil {
		return err
	}
	return json.NewEncoder(out).Encode(t.action(a.baseURL()+path.URLPath()+".git"+route, ticketScheme+sealed))
}

func (t *ticket) action(href, authorization string) *action {
	return &action{href, map[string]string{"Authorization": authorization}, max(1, int(time.Until(t.Expires).Seconds()))}
}

// identify accepts a ticket, or any login that Git's routes accept.
func (c *call) identify() (err error) {
	c.caller = githttp.Anonymous(c.r)
	sealed, isTicket := strings.CutPrefix(c.r.Header.Get("Authorization"), ticketScheme)
	if c.path.IsNostr() {
		return nil // no login counts there
	}
	if !isTicket {
		c.caller, err = githttp.Authenticate(c.host, c.r)
		return err
	}
	stale := host.Refuse(host.LoginRequired, "the ticket from git-lfs-authenticate is no longer valid, or is for another repository")
	t, err := c.tickets.Open(sealed)
	if err != nil || t.Repo != c.path {
		return stale
	}
	key, err := ssh.ParsePublicKey(t.Key)
	if err != nil {
		return err
	}
	if c.caller.User, err = c.host.Accounts.UserByKey(c.ctx, key); errors.Is(err, account.ErrBadLogin) {
		return stale
	}
	c.ticket = &t
	observe.From(c.ctx).User = c.caller.User.Name
	return err
}
