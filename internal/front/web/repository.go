package web

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/perm"
	githttp "packd/internal/front/http"
	"packd/internal/git/metered"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/git/revision"
	"packd/internal/host"
)

type repoName struct {
	Path   ident.Repo
	Public bool
}

// Folder is the path up to the last name, with its slash. A Nostr key is too long to show whole.
func (n repoName) Folder() string {
	folder := strings.TrimSuffix(string(n.Path), n.Path.Name())
	if n.Path.IsNostr() && len(folder) > 20 {
		return folder[:12] + "…" + folder[len(folder)-5:]
	}
	return folder
}

// repoHeader is the top of every page of a repository.
type repoHeader struct {
	repoName
	Links links
	Tabs  []tab
}

type tab struct {
	Link
	Icon    string
	Current bool
}

// repoRequest is a request for a page of a repository that the visitor may read.
type repoRequest struct {
	*request
	handle *host.Handle
	view   *repo.Snapshot
	names  revision.Resolver
	links  links

	objects   *metered.Reader
	linkBytes int                    // of the links in lists so far
	newest    map[string][]refs.Name // by prefix, once they have been sorted
}

const (
	// maxArgument bounds a URL's revision and path, which a page repeats in many links.
	maxArgument = 4096
	// maxWork bounds what one page reads for its lists and searches, as metered.Reader counts it.
	maxWork      = 96 * limits.MiB
	maxLinkBytes = 1 << 20
)

// listedLink returns the URL for an item of a list, or nothing once the page's links are too long together.
func (req *repoRequest) listedLink(page func(path string) string, path string) string {
	if req.linkBytes > maxLinkBytes || len(path) > maxArgument {
		return ""
	}
	url := page(path)
	req.linkBytes += len(url)
	return url
}

var errNoRepo = host.Refuse(host.NotFound, "there is no such repository, or you have no access to it")

func readerNames(view *repo.Snapshot) revision.Resolver {
	return revision.Resolver{View: view, Scope: refs.NewScope(view.Config, "uploadpack", "")}
}

// open opens the repository at a URL's path. One that the visitor may not read is errNoRepo, as a missing one is.
func (req *request) open(name string) (*host.Handle, error) {
	path, err := ident.ParseRepo(name)
	if err != nil {
		return nil, errNoRepo
	}
	handle, err := req.Host.Open(req.ctx, req.caller, path, perm.Read)
	if kind := host.RefusalOf(err).Kind; kind == host.NotFound || kind == host.LoginRequired {
		return nil, errNoRepo // not a 401, at which a browser would remember a login that cannot be ended
	}
	return handle, err
}

func (req *request) repository(name, section, argument string) error {
	handle, err := req.open(name)
	if err != nil {
		return err
	}
	defer handle.Close()
	if handle.Renamed {
		githttp.Redirect(req.w, req.r, handle.Path, (&url.URL{Path: strings.TrimPrefix(req.r.URL.Path, name)}).EscapedPath())
		return nil
	}
	links := links{Home: req.prefix + handle.Path.URLPath()}
	req.repo = req.header(handle, links, section)
	if err := req.beginWork(); err != nil {
		return err
	}
	view, err := handle.Snapshot()
	if err != nil {
		return fmt.Errorf("read %s: %w", handle.Path, err)
	}
	defer view.Close()
	inRepo := &repoRequest{request: req, handle: handle, view: view, names: readerNames(view), links: links}
	inRepo.objects = metered.New(req.ctx, view.Objects(), req.Host.Limits)
	inRepo.newest = map[string][]refs.Name{}
	err = inRepo.route(section, strings.Trim(argument, "/"))
	if errors.Is(err, revision.ErrUnknown) || errors.Is(err, object.ErrNoEntry) {
		return host.Refuse(host.NotFound, "%v", err)
	}
	if err != nil {
		return fmt.Errorf("serve a page of %s: %w", handle.Path, err)
	}
	return nil
}

func (req *repoRequest) route(section, argument string) error {
	if len(argument) > maxArgument && section != "raw" {
		return host.Refuse(host.NotFound, "there is no page for a revision and path of over %d bytes", maxArgument)
	}
	switch section {
	case "", "tree":
		return req.browse(argument)
	case "raw":
		return req.raw(argument)
	case "log":
		return req.log(argument)
	case "commit":
		return req.commit(argument)
	case "refs":
		return req.refs()
	case "archive":
		return req.download(argument)
	case "pushes":
		return req.pushes()
	}
	return errNoPage
}

func (req *repoRequest) render(name, title string, body any) error {
	if path := string(req.handle.Path); title != path {
		title += " · " + path
	}
	return req.request.render(name, title, body)
}

func (req *request) header(handle *host.Handle, links links, section string) *repoHeader {
	tabs := []tab{
		{Link{"Code", links.Home}, "code", section == "" || section == "tree"},
		{Link{"History", links.section("log")}, "clock", section == "log" || section == "commit"},
		{Link{"Branches", links.section("refs")}, "branch", section == "refs"},
	}
	if req.maySeePushes(handle) {
		tabs = append(tabs, tab{Link{"Pushes", links.section("pushes")}, "push", section == "pushes"})
	}
	return &repoHeader{repoName{handle.Path, handle.Access.Public}, links, tabs}
}
