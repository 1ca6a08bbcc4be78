package web

import (
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

const (
	refsInMenu = 30
	// maxCrumbLinks keeps a page from growing with the square of its path's length.
	maxCrumbLinks = 32
)

// location is the bar above files and history: the revision with its menu, and the path.
type location struct {
	Label, AllRefs, History string
	Branches, Tags, Crumbs  []Link
}

// location leads to the same page at other revisions, through target.
func (req *repoRequest) location(p commitPath, target func(links, string) string) (location, error) {
	const linkCopies = 3 * (2*refsInMenu + maxCrumbLinks) // escaped
	if err := req.reserve(linkCopies * limits.Bytes(len(p.links.rev)+len(p.path)+maxLinkedRef)); err != nil {
		return location{}, err
	}
	menu := func(prefix string) (items []Link) {
		tried := 0
		for name := range req.ranked(prefix) {
			tried++
			if tried > refsInMenu || throttle.Yield(req.ctx) != nil {
				break
			}
			if _, ok := req.commitOf(name); ok && len(name) <= maxLinkedRef {
				items = append(items, Link{label(shortName(name)), target(req.links.at(req.names.Shorten(name)), p.path)})
			}
		}
		return items
	}
	bar := location{Label: label(p.links.rev), AllRefs: req.links.section("refs"), Branches: menu(branches), Tags: menu(tags)}
	if p.links.rev == p.id.String() {
		bar.Label = short(p.id)
	}
	if p.path == "" {
		return bar, nil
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
	return bar, nil
}
