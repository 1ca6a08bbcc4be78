// Package lfsapi is the Git LFS protocol: the batch API with basic transfers, locks, and the tickets
// that git-lfs-authenticate hands to SSH users.
package lfsapi

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/jsoncount"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/records/database"
	"packd/internal/records/lfs"
	"packd/internal/records/seal"
)

const (
	route      = "/info/lfs"
	mediaType  = "application/vnd.git-lfs+json"
	maxJSON    = 2 * limits.MiB // some 20,000 objects; clients send a hundred at a time
	maxObjects = 26_000         // more than fit into maxJSON, if they are valid
	maxValues  = 4 * maxObjects
	// valueMemory is what a JSON value takes, decoded and answered.
	valueMemory = 96
)

// API answers LFS clients.
type API struct {
	host    *host.Host
	store   *lfs.Store
	tickets *seal.Box[ticket]
	baseURL func() string
}

// New returns the API. SSH users are sent to baseURL, the server's root over HTTP.
func New(ctx context.Context, h *host.Host, db *database.DB, store *lfs.Store, baseURL func() string) (*API, error) {
	tickets, err := seal.New[ticket](ctx, db, "lfs-ticket-key")
	return &API{h, store, tickets, baseURL}, err
}

// call is one request to a repository's LFS routes.
type call struct {
	*API
	w       http.ResponseWriter
	r       *http.Request
	ctx     context.Context
	release func()       // ends the reservations of ctx
	path    ident.Repo   // as the client spelled it
	repoID  ident.RepoID // set by open
	need    perm.Role    // set by open
	caller  host.Caller
	ticket  *ticket // nil unless the caller came with one
}

// Wrap answers the LFS routes, and hands all others to next.
func (a *API) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		at := strings.LastIndex(r.URL.Path, route+"/")
		if at < 0 || strings.Contains(r.URL.Path, "/-/") {
			next.ServeHTTP(w, r)
			return
		}
		repo, rest := r.URL.Path[:at], r.URL.Path[at+len(route)+1:]
		if !strings.HasPrefix(rest, "objects/") && !strings.HasPrefix(rest+"/", "locks/") {
			next.ServeHTTP(w, r)
			return
		}
		observe.From(r.Context()).Service = "lfs"
		w.Header().Set("Cache-Control", "no-store")
		c := &call{API: a, w: w, r: r}
		c.ctx, c.release = throttle.WithScope(r.Context())
		if err := c.serve(repo, strings.Split(rest, "/")); err != nil {
			c.fail(err)
		}
	})
}

func (c *call) serve(repo string, parts []string) (err error) {
	if c.path, err = ident.ParseRepo(repo); err != nil {
		return host.Refuse(host.NotFound, "%v", err)
	}
	if err := c.identify(); err != nil {
		return err
	}
	switch method, last := c.r.Method, parts[len(parts)-1]; {
	case parts[0] == "locks":
		return c.serveLocks(parts[1:])
	case method == http.MethodPost && len(parts) == 2 && last == "batch":
		return c.batch()
	case (method == http.MethodGet || method == http.MethodHead) && len(parts) == 2:
		return c.download(last)
	case method == http.MethodPut && len(parts) == 3:
		return c.upload(parts[1], last)
	}
	return errNoRoute
}

var errNoRoute = host.Refuse(host.NotFound, "the LFS API has no such route for this method")

// open checks the caller's role, which a ticket for downloads lowers.
func (c *call) open(need perm.Role) (*host.Handle, error) {
	if !c.mayUpload() && need > perm.Read {
		return nil, host.Refuse(host.Denied, "this ticket is for downloads only")
	}
	r, err := c.host.Open(c.ctx, c.caller, c.path, need)
	if err == nil {
		c.repoID = r.ID
		c.need = need
	}
	return r, err
}

// require is open for a request that has no use for the Git repository.
func (c *call) require(need perm.Role) error {
	r, err := c.open(need)
	if err == nil {
		r.Close()
	}
	return err
}

var errTooMany = host.Refuse(host.TooLarge, "the request lists over %d objects: lower lfs.transfer.batchSize", maxObjects)

// decodeFor is decode for a caller who must have a role. Nothing is read from one who lacks it.
func (c *call) decodeFor(need perm.Role, into any) error {
	if err := c.require(need); err != nil {
		return err
	}
	return c.decode(into)
}

// decode reads the body. Forms cannot send its type, so no other site can post with a remembered login.
func (c *call) decode(into any) error {
	if kind, _, _ := mime.ParseMediaType(c.r.Header.Get("Content-Type")); kind != mediaType && kind != "application/json" {
		return host.Refuse(host.BadRequest, "the Content-Type must be %s", mediaType)
	}
	limit := min(maxJSON, c.host.Limits.RequestSize)
	memory := throttle.NewReservation(c.ctx)
	body, err := memory.ReadAll(c.ctx, io.LimitReader(c.body(), int64(limit)+1))
	values := jsoncount.Values(body)
	switch {
	case err != nil:
		return refuseIfTruncated(err)
	case limits.Bytes(len(body)) > limit:
		return host.Refuse(host.TooLarge, "the request is over %s: lower lfs.transfer.batchSize", limit)
	case values > maxValues:
		return errTooMany
	}
	if err := memory.Add(c.ctx, limits.Bytes(len(body)+valueMemory*values)); err != nil {
		return err
	}
	if err := json.Unmarshal(body, into); err != nil {
		return host.Refuse(host.BadRequest, "the request is not the JSON that this route takes: %v", err)
	}
	return nil
}

// refuseIfTruncated makes a body that ended early the client's error, not the server's.
func refuseIfTruncated(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return host.Refuse(host.BadRequest, "the request ended early")
	}
	return err
}

func (c *call) reply(status int, body any) error {
	c.w.Header().Set("Content-Type", mediaType)
	c.w.WriteHeader(status)
	return json.NewEncoder(c.w).Encode(body)
}

// replyLong sends an answer that may take megabytes, without holding it or the request in memory meanwhile.
func (c *call) replyLong(write func(io.Writer) error) error {
	answer := throttle.NewSpool(c.ctx)
	defer answer.Close()
	if err := write(answer); err != nil {
		return err
	}
	c.release()
	c.w.Header().Set("Content-Type", mediaType)
	_, err := answer.WriteTo(c.w)
	return err
}

func (c *call) fail(err error) {
	host.Record(c.ctx, err)
	record := observe.From(c.ctx)
	if record.Status != 0 {
		return
	}
	header := c.w.Header()
	status := githttp.Status(header, err)
	if challenge := header.Get("WWW-Authenticate"); challenge != "" {
		header.Set("LFS-Authenticate", challenge)
	}
	_ = c.reply(status, struct { // the client may be gone
		Message   string     `json:"message"`
		RequestID observe.ID `json:"request_id"`
	}{host.Explain(c.ctx, err), record.ID})
}
