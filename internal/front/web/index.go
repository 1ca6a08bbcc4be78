package web

import (
	"cmp"
	"strings"
	"time"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/host"
)

const reposPerPage = 50

type indexPage struct {
	Query string
	User  ident.User
	Total int
	Repos []listedRepo
	Pager pager
}

type listedRepo struct {
	repoName
	URL, Summary string
	Updated      time.Time
}

func (req *request) index() error {
	if err := req.beginWork(); err != nil {
		return err
	}
	visible, err := req.Host.Visible(req.ctx, req.caller.User)
	if err != nil {
		return err
	}
	page := indexPage{Query: strings.TrimSpace(req.r.URL.Query().Get("q")), User: req.caller.User.Name, Pager: req.newPager(reposPerPage)}
	for _, listing := range visible {
		if !strings.Contains(strings.ToLower(string(listing.Path)), strings.ToLower(page.Query)) {
			continue
		}
		if page.Pager.take(req, page.Total) {
			page.Repos = append(page.Repos, req.summarize(listing))
		}
		page.Total++
	}
	return req.render("index", "Repositories", page)
}

// summarize lists even a repository that cannot be read: its own page says why.
func (req *request) summarize(listing host.Listing) listedRepo {
	listed := listedRepo{repoName: repoName{listing.Path, listing.Public}, URL: req.prefix + listing.Path.URLPath()}
	r, err := req.Host.OpenListed(req.ctx, req.caller, listing.Path)
	if err != nil {
		return listed
	}
	defer r.Close()
	view, err := r.Snapshot()
	if err != nil {
		return listed
	}
	defer view.Close()
	about, _ := req.describe(r)
	listed.Summary = about.Description
	if head, err := readerNames(view).Ref(string(refs.Head)); err == nil {
		if tip, err := object.ReadCommit(view, head.ID); err == nil {
			listed.Summary = cmp.Or(listed.Summary, subject(tip))
			listed.Updated = tip.Committer.When()
		}
	}
	listed.Summary = cmp.Or(listed.Summary, "No commits on the default branch")
	return listed
}
