package web

import (
	"cmp"
	"strings"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/metered"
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
	const listingMemory, rowMemory = 256, 8 * limits.KiB
	if err := req.reserve(listingMemory*limits.Bytes(len(visible)) + rowMemory*limits.Bytes(min(len(visible), reposPerPage))); err != nil {
		return err
	}
	query := strings.ToLower(page.Query)
	var work limits.Bytes
	for _, listing := range visible {
		if err := throttle.Yield(req.ctx); err != nil {
			return err
		}
		if !strings.Contains(strings.ToLower(string(listing.Path)), query) {
			continue
		}
		if page.Pager.take(req, page.Total) {
			page.Repos = append(page.Repos, req.summarize(listing, &work))
		}
		page.Total++
	}
	return req.render("index", "Repositories", page)
}

// summarize lists even a repository that cannot be read: its own page says why. It adds to the page's work.
func (req *request) summarize(listing host.Listing, work *limits.Bytes) listedRepo {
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
	if *work > maxWork {
		return listed
	}
	objects := metered.New(req.ctx, view.Objects(), req.Host.Limits)
	defer func() { *work += objects.Work() }()
	if head, err := readerNames(view).Ref(string(refs.Head)); err == nil {
		if tip, err := objects.Commit(head.ID); err == nil {
			listed.Summary = cmp.Or(listed.Summary, subject(tip))
			listed.Updated = tip.Committer.When()
		}
	}
	listed.Summary = cmp.Or(listed.Summary, "No commits on the default branch")
	return listed
}
