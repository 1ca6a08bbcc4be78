package web

import (
	"errors"
	"net/url"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	githttp "packd/internal/front/http"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/git/revision"
	"packd/internal/host"
)

// maxRefParts bounds how many parts of a URL are tried as the name of a ref.
const maxRefParts = 32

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

// repoVisit is a visit to a repository that the visitor may read.
type repoVisit struct {
	*visit
	handle *host.Handle
	view   *repo.Snapshot
	names  revision.Resolver
	links  links
	leave  func() // gives the turn at expensive work back
}

var errNoRepo = host.Refuse(host.NotFound, "there is no such repository, or you have no access to it")

func readerNames(view *repo.Snapshot) revision.Resolver {
	return revision.Resolver{View: view, Scope: refs.NewScope(view.Config, "uploadpack", "")}
}

func (v *visit) repository(name, section, argument string) error {
	path, err := ident.ParseRepo(name)
	if err != nil {
		return errNoRepo
	}
	handle, err := v.Host.Open(v.ctx, v.caller, path, perm.Read)
	if kind := host.RefusalOf(err).Kind; kind == host.NotFound || kind == host.LoginRequired {
		return errNoRepo // not a 401, at which a browser would remember a login that cannot be ended
	} else if err != nil {
		return err
	}
	defer handle.Close()
	if handle.Renamed {
		githttp.Redirect(v.w, v.r, handle.Path, (&url.URL{Path: strings.TrimPrefix(v.r.URL.Path, name)}).EscapedPath())
		return nil
	}
	rv := &repoVisit{visit: v, handle: handle, links: links{Home: v.prefix + handle.Path.URLPath()}}
	v.repo = rv.header(section)
	if rv.leave, err = v.Host.Admit(v.ctx); err != nil {
		return err
	}
	defer rv.leave()
	if rv.view, err = handle.Snapshot(); err != nil {
		return err
	}
	defer rv.view.Close()
	rv.names = readerNames(rv.view)
	err = rv.route(section, strings.Trim(argument, "/"))
	if errors.Is(err, revision.ErrUnknown) || errors.Is(err, object.ErrNoEntry) {
		return host.Refuse(host.NotFound, "%v", err)
	}
	return err
}

func (v *repoVisit) route(section, argument string) error {
	switch section {
	case "", "tree":
		return v.browse(argument)
	case "raw":
		return v.raw(argument)
	case "log":
		return v.log(argument)
	case "commit":
		return v.commit(argument)
	case "refs":
		return v.refs()
	case "archive":
		return v.download(argument)
	case "pushes":
		return v.pushes()
	}
	return errNoPage
}

// render gives the turn back first, so that a slow reader keeps nobody waiting.
func (v *repoVisit) render(name, title string, body any) error {
	v.leave()
	if path := string(v.handle.Path); title != path {
		title += " · " + path
	}
	return v.visit.render(name, title, body)
}

func (v *repoVisit) header(section string) *repoHeader {
	tabs := []tab{
		{Link{"Code", v.links.Home}, "code", section == "" || section == "tree"},
		{Link{"History", v.links.section("log")}, "clock", section == "log" || section == "commit"},
		{Link{"Branches", v.links.section("refs")}, "branch", section == "refs"},
	}
	if v.maySeePushes() {
		tabs = append(tabs, tab{Link{"Pushes", v.links.section("pushes")}, "push", section == "pushes"})
	}
	return &repoHeader{repoName{v.handle.Path, v.handle.Access.Public}, v.links, tabs}
}

// place is a path in a commit.
type place struct {
	links  links // at the revision as the visitor named it
	id     object.ID
	commit *object.Commit
	path   string
}

// locate divides "revision/path" after the longest name of a ref, or else after the first part.
func (v *repoVisit) locate(argument string) (p place, err error) {
	if argument == "" {
		argument = v.defaultRevision()
	}
	parts := strings.SplitN(argument, "/", maxRefParts+1)
	length := min(len(parts), maxRefParts)
	if _, err := v.view.Format().Parse(parts[0]); err == nil {
		length = 1 // a link by id means that commit, whatever branches are pushed later
	}
	for ; length > 1; length-- {
		if _, ok := v.names.Ref(strings.Join(parts[:length], "/")); ok {
			break
		}
	}
	p = place{links: v.links.at(strings.Join(parts[:length], "/")), path: strings.Join(parts[length:], "/")}
	if p.id, err = v.names.Resolve(v.ctx, p.links.rev+"^{commit}"); errors.Is(err, revision.ErrUnknown) {
		return p, host.Refuse(host.NotFound, "there is no branch, tag or commit %.100q", p.links.rev)
	} else if err != nil {
		return p, err
	}
	p.commit, err = object.ReadCommit(v.view, p.id)
	return p, err
}

// defaultRevision is HEAD's branch, or else the first branch or tag. It is empty if there is none.
func (v *repoVisit) defaultRevision() string {
	if head, ok := v.names.Ref(string(refs.Head)); ok && head.Target == "" {
		return string(refs.Head)
	} else if ok && v.names.Scope.Visible(head.Target) {
		return v.revisionOf(head.Target)
	}
	for _, prefix := range []string{branches, tags} {
		for ref := range v.visible(prefix) {
			return v.revisionOf(ref.Name)
		}
	}
	return ""
}

// revisionOf is a ref's short name, unless that would stand for something else.
func (v *repoVisit) revisionOf(name refs.Name) string {
	short := shortName(name)
	first, _, _ := strings.Cut(short, "/")
	_, notID := v.view.Format().Parse(first)
	if found, _ := v.names.Ref(short); found.Name == name && notID != nil {
		return short
	}
	return string(name)
}
