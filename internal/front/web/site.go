// Package web is the read-only pages. They are rendered on the server, run no script, and load
// nothing from elsewhere. Whoever may fetch a repository may see its pages.
package web

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	githttp "packd/internal/front/http"
	"packd/internal/gates/pushlog"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/records/database"
	"packd/internal/records/lfs"
	"packd/internal/records/seal"
)

// separator divides a repository's path from the rest of a URL. No part of such a path begins with "-".
const separator = "/-/"

const pagePolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Options are what the pages depend on.
type Options struct {
	Host   *host.Host
	DB     *database.DB
	LFS    *lfs.Store
	Pushes *pushlog.Log
	// Ports returns those of the SSH and git:// listeners, or nothing for one that is off.
	Ports func() (ssh, git string)
	// About, if set, describes repositories that have an identity elsewhere. It returns nil for all others.
	About func(context.Context, ident.Repo) (*About, error)
}

// Site serves the pages. It belongs behind the HTTP transport's Front.
type Site struct {
	Options
	sessions *seal.Box[account.Secret]
}

// New returns the site.
func New(ctx context.Context, opts Options) (*Site, error) {
	sessions, err := seal.New[account.Secret](ctx, opts.DB, "web-session-key")
	return &Site{opts, sessions}, err
}

// request is one HTTP request for a page.
type request struct {
	*Site
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	base   *url.URL
	prefix string // base's escaped path
	caller host.Caller
	// endWork frees the slot and the memory with which a page was made, before its reader is waited for.
	endWork func()
	answer  *answer     // once the page has been made
	repo    *repoHeader // once the visitor is known to have access
}

func (s *Site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	observe.From(r.Context()).Service = "web"
	resetHeader(w.Header())
	base := githttp.BaseURL(r)
	req := &request{Site: s, w: w, r: r, ctx: r.Context(), base: base, prefix: base.EscapedPath(), endWork: func() {}}
	defer func() { req.endWork() }()
	r.Body = http.MaxBytesReader(w, r.Body, maxFormSize) // any request may have a form, which is parsed whole
	if err := req.route(); err != nil {
		req.fail(err)
	}
	if req.answer != nil {
		req.send()
	}
}

// resetHeader makes the header that of a page, even if a download had begun to change it.
func resetHeader(header http.Header) {
	header.Set("Content-Security-Policy", pagePolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
	header.Del("Content-Disposition")
	header.Del("ETag")
}

// beginWork waits for a slot for expensive work. What is reserved with req.ctx from now on ends with it.
func (req *request) beginWork() error {
	leave, err := throttle.Enter(req.ctx, throttle.Page)
	if err != nil {
		return err
	}
	var release func()
	req.ctx, release = throttle.WithScope(req.ctx)
	req.endWork = func() {
		leave()
		release()
	}
	return req.reserve(pageMemory + urlCopies*limits.Bytes(len(req.r.RequestURI)))
}

const (
	// pageMemory is for what any page has: a commit, its labels, and the buffers of its template.
	pageMemory = 384 * limits.KiB
	urlCopies  = 32 // escaped, in links and messages
)

// reserve claims memory until the page has been made.
func (req *request) reserve(size limits.Bytes) error {
	_, err := throttle.Reserve(req.ctx, size)
	return err
}

var errNoPage = host.Refuse(host.NotFound, "there is no such page")

func (req *request) route() error {
	repo, rest, _ := strings.Cut(req.r.URL.Path, separator)
	section, argument, _ := strings.Cut(rest, "/")
	own, reads := repo == "", req.r.Method == http.MethodGet || req.r.Method == http.MethodHead
	if personal := reads && (!own || section != "static") && req.r.URL.Path != "/robots.txt"; personal {
		if err := req.identify(); err != nil {
			return err
		}
	}
	if err := throttle.Admit(req.ctx, req.caller.User.Name); err != nil {
		return err
	}
	switch {
	case own && req.r.Method == http.MethodPost && rest == "login":
		return req.login()
	case own && req.r.Method == http.MethodPost && rest == "logout":
		return req.logout()
	case !reads:
		req.w.Header().Set("Allow", "GET, HEAD")
		http.Error(req.w, "error: these pages are read-only", http.StatusMethodNotAllowed)
		return nil
	case own && section == "static":
		return req.asset(argument)
	case req.r.URL.Path == "/robots.txt": // history and archives have more URLs than a crawler can finish
		_, err := req.w.Write([]byte("User-agent: *\nDisallow: /*/-/\n"))
		return err
	case repo == "/":
		return req.index()
	case repo != "" && rest == "" && isGoGet(req.r):
		return req.goGet(repo)
	case repo != "":
		return req.repository(repo, section, argument)
	case rest == "login":
		return req.loginPage(http.StatusOK, "")
	}
	return errNoPage
}
