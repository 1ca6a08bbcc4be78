package web

import (
	"cmp"
	"iter"
	"math"
	"slices"
	"strings"

	"packd/internal/git/object"
	"packd/internal/git/refs"
)

const (
	branches = "refs/heads/"
	tags     = "refs/tags/"

	refsPerPage    = 100
	refsInMenu     = 30
	refsInOverview = 5
	// maxCrumbLinks keeps a page from growing with the square of its path's length.
	maxCrumbLinks = 32
	// maxSorted is the number of refs up to which the newest come first; beyond it they stay in order of name.
	maxSorted = 2000
)

func shortName(name refs.Name) string {
	if branch, ok := strings.CutPrefix(string(name), branches); ok {
		return branch
	}
	return strings.TrimPrefix(string(name), tags)
}

func (req *repoRequest) visible(prefix string) iter.Seq[refs.Ref] {
	return func(yield func(refs.Ref) bool) {
		for ref := range req.view.Refs.All(prefix) {
			if req.names.Scope.Visible(ref.Name) && !yield(ref) {
				return
			}
		}
	}
}

// ranked lists the names of the visible branches or tags: the default branch, and then the newest.
func (req *repoRequest) ranked(prefix string) (names []refs.Name) {
	for ref := range req.visible(prefix) {
		names = append(names, ref.Name)
	}
	if len(names) > maxSorted {
		return names
	}
	dates := map[refs.Name]int64{}
	for _, name := range names {
		if id, ok := req.commitOf(name); ok {
			node, _ := req.view.Node(id) // one that cannot be read goes last
			dates[name] = node.Time
		}
	}
	head, _ := req.view.Refs.Get(refs.Head)
	dates[head.Target] = math.MaxInt64
	slices.SortStableFunc(names, func(a, b refs.Name) int { return cmp.Compare(dates[b], dates[a]) })
	return names
}

func (req *repoRequest) commitOf(name refs.Name) (object.ID, bool) {
	ref, _ := req.view.Refs.Get(name)
	id, err := req.view.PeelRef(ref)
	if id.IsZero() {
		id = ref.ID
	}
	if err != nil {
		return id, false
	}
	kind, _, err := req.view.Stat(id)
	return id, err == nil && kind == object.TypeCommit
}

type refGroup struct {
	Title, Icon, URL string
	Total            int
	Refs             []listedRef
}

type listedRef struct {
	Name, URL string
	Default   bool
	Commit    *commitSummary // nil if the ref leads to something else
	Downloads []Link
}

// refGroups lists the branches and the tags whose rank is chosen.
func (req *repoRequest) refGroups(chosen func(rank int) bool) ([]refGroup, error) {
	groups := []refGroup{{Title: "Branches", Icon: "branch"}, {Title: "Tags", Icon: "tag"}}
	for i, prefix := range []string{branches, tags} {
		names := req.ranked(prefix)
		groups[i].Total = len(names)
		groups[i].URL = req.links.section("refs")
		for rank, name := range names {
			if !chosen(rank) {
				continue
			}
			listed, err := req.listRef(name)
			if err != nil {
				return nil, err
			}
			groups[i].Refs = append(groups[i].Refs, listed)
		}
	}
	return groups, nil
}

func (req *repoRequest) listRef(name refs.Name) (listedRef, error) {
	head, _ := req.view.Refs.Get(refs.Head)
	listed := listedRef{Name: label(shortName(name)), Default: name == head.Target}
	id, ok := req.commitOf(name)
	if !ok {
		return listed, nil
	}
	commit, err := object.ReadCommit(req.view, id)
	if err != nil {
		return listed, err
	}
	at := req.links.at(req.names.Shorten(name))
	listed.URL = at.tree("")
	listed.Downloads = at.downloads()
	listed.Commit = new(req.summarizeCommit(id, commit))
	return listed, nil
}

type refsPage struct {
	Groups []refGroup
	Pager  pager
}

func (req *repoRequest) refs() (err error) {
	page := refsPage{Pager: req.newPager(refsPerPage)}
	if page.Groups, err = req.refGroups(func(rank int) bool { return page.Pager.take(req.request, rank) }); err != nil {
		return err
	}
	return req.render("refs", "Branches and tags", page)
}

// location is the bar above files and history: the revision with its menu, and the path.
type location struct {
	Label, AllRefs, History string
	Branches, Tags, Crumbs  []Link
}

// location leads to the same page at other revisions, through target.
func (req *repoRequest) location(p commitPath, target func(links, string) string) location {
	menu := func(prefix string) (items []Link) {
		names := req.ranked(prefix)
		for _, name := range names[:min(len(names), refsInMenu)] {
			if _, ok := req.commitOf(name); !ok {
				continue
			}
			items = append(items, Link{label(shortName(name)), target(req.links.at(req.names.Shorten(name)), p.path)})
		}
		return items
	}
	bar := location{Label: label(p.links.rev), AllRefs: req.links.section("refs"), Branches: menu(branches), Tags: menu(tags)}
	if p.links.rev == p.id.String() {
		bar.Label = short(p.id)
	}
	if p.path == "" {
		return bar
	}
	bar.Crumbs = []Link{{req.handle.Path.Name(), target(p.links, "")}}
	parts := strings.Split(p.path, "/")
	for i, part := range parts {
		crumb := Link{Text: label(part)}
		if above := len(parts) - 1 - i; above > 0 && above <= maxCrumbLinks {
			crumb.URL = target(p.links, strings.Join(parts[:i+1], "/"))
		}
		bar.Crumbs = append(bar.Crumbs, crumb)
	}
	return bar
}
