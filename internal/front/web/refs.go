package web

import (
	"cmp"
	"iter"
	"math"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

const (
	branches = "refs/heads/"
	tags     = "refs/tags/"

	refsPerPage    = 100
	refsInOverview = 5
	// maxSorted is the number of refs up to which the newest come first; beyond it they stay in order of name.
	maxSorted = 2000
	// maxListedRefs is how many branches, and how many tags, are counted and listed. A long name counts for more.
	maxListedRefs = 100_000
	// maxLinkedRef is the longest name of a ref that gets links. Shortening one takes the square of its length.
	maxLinkedRef = 512
)

func shortName(name refs.Name) string {
	if branch, ok := strings.CutPrefix(string(name), branches); ok {
		return branch
	}
	return strings.TrimPrefix(string(name), tags)
}

func (req *repoRequest) visible(prefix string) iter.Seq[refs.Ref] {
	return func(yield func(refs.Ref) bool) {
		seen := 0
		for ref := range req.view.Refs.All(prefix) {
			seen++
			if seen%256 == 0 && throttle.Yield(req.ctx) != nil || req.names.Scope.Visible(ref.Name) && !yield(ref) {
				return
			}
		}
	}
}

// ranked yields the names of the visible branches or tags: the default branch, and then the newest.
func (req *repoRequest) ranked(prefix string) iter.Seq[refs.Name] {
	names, known := req.newest[prefix]
	if !known {
		names = req.sortNewest(prefix)
		req.newest[prefix] = names
	}
	if names != nil {
		return slices.Values(names)
	}
	return func(yield func(refs.Name) bool) {
		for ref := range req.visible(prefix) {
			if !yield(ref.Name) {
				return
			}
		}
	}
}

// sortNewest returns nil if the refs are too many, or if there is no memory to spare for them.
func (req *repoRequest) sortNewest(prefix string) (names []refs.Name) {
	const refMemory, maxMemory = 128, limits.MiB
	var size limits.Bytes
	for ref := range req.visible(prefix) {
		names = append(names, ref.Name)
		size += refMemory + limits.Bytes(len(ref.Name))
		if len(names) > maxSorted || size > maxMemory {
			return nil
		}
	}
	if req.reserve(size) != nil {
		return nil
	}
	dates := map[refs.Name]int64{}
	for _, name := range names {
		if id, ok := req.commitOf(name); ok && throttle.Yield(req.ctx) == nil {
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
	More             bool // there are more than Total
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
		groups[i].URL = req.links.section("refs")
		if err := req.fillGroup(&groups[i], prefix, chosen); err != nil {
			return nil, err
		}
	}
	return groups, nil
}

func (req *repoRequest) fillGroup(group *refGroup, prefix string, chosen func(rank int) bool) error {
	left, memory := maxListedRefs, throttle.NewReservation(req.ctx)
	for name := range req.ranked(prefix) {
		if left <= 0 {
			group.More = true
			break
		}
		left -= 1 + len(name)/maxLinkedRef
		group.Total++
		if !chosen(group.Total - 1) {
			continue
		}
		if err := memory.Add(req.ctx, summaryMemory+9*maxLinkedRef); err != nil { // three links, escaped
			return err
		}
		listed, err := req.listRef(name)
		if err != nil {
			return err
		}
		group.Refs = append(group.Refs, listed)
	}
	return nil
}

func (req *repoRequest) listRef(name refs.Name) (listedRef, error) {
	head, _ := req.view.Refs.Get(refs.Head)
	listed := listedRef{Name: label(shortName(name)), Default: name == head.Target}
	id, ok := req.commitOf(name)
	if !ok {
		return listed, nil
	}
	commit, err := req.listCommit(id)
	listed.Commit = &commit
	if err != nil || len(name) > maxLinkedRef {
		return listed, err
	}
	at := req.links.at(req.names.Shorten(name))
	listed.URL = at.tree("")
	listed.Downloads = at.downloads()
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
