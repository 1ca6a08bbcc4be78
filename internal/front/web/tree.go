package web

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

const entriesPerPage = 1000

// readmeNames are in order of preference, and in lower case.
var readmeNames = []string{"readme.md", "readme.markdown", "readme", "readme.txt", "readme.rst", "readme.adoc", "readme.org"}

type treePage struct {
	Location location
	Tip      commitSummary
	Entries  []listedEntry
	Pager    pager
	Readme   *document
	Overview *overview // for the top directory
}

type listedEntry struct{ Name, Icon, URL, Detail string }

type overview struct {
	About     About
	Downloads []Link
	Groups    []refGroup
}

// browse shows a directory or a file.
func (req *repoRequest) browse(argument string) error {
	if argument == "" && req.defaultRevision() == "" {
		return req.empty()
	}
	p, err := req.locate(argument, links.tree)
	if err != nil {
		return err
	}
	entry, err := object.Lookup(req.view, p.commit.Tree, p.path)
	if err != nil {
		return err
	}
	bar := req.location(p, links.tree)
	bar.History = p.links.log(p.path)
	if !entry.Mode.IsTree() {
		return req.file(p, bar, entry)
	}
	page := treePage{Location: bar, Tip: req.summarizeCommit(p.id, p.commit), Pager: req.newPager(entriesPerPage)}
	if err := req.listDirectory(&page, p, entry.ID); err != nil {
		return err
	}
	if p.path == "" {
		if page.Overview, err = req.overview(p); err != nil {
			return err
		}
	}
	return req.render("tree", cmp.Or(label(p.path), string(req.handle.Path)), page)
}

func (req *repoRequest) overview(p commitPath) (o *overview, err error) {
	o = &overview{Downloads: p.links.downloads()}
	if o.About, err = req.describe(req.handle); err == nil {
		o.Groups, err = req.refGroups(func(rank int) bool { return rank < refsInOverview })
	}
	return o, err
}

// listDirectory passes over the tree twice, to put directories first without holding every entry.
func (req *repoRequest) listDirectory(page *treePage, p commitPath, id object.ID) error {
	tree, err := object.ReadTree(req.view, id)
	if err != nil {
		return err
	}
	index := 0
	for _, directories := range []bool{true, false} {
		for entry, err := range tree.Entries() {
			if err != nil {
				return err
			}
			if (entry.Mode.Type() != object.TypeBlob) != directories {
				continue
			}
			if page.Pager.take(req.request, index) {
				page.Entries = append(page.Entries, req.listEntry(p, entry))
			}
			index++
		}
	}
	if readme, ok := findReadme(tree); ok {
		p.path = path.Join(p.path, string(readme.Name))
		page.Readme, err = req.readme(p, readme.ID)
	}
	return err
}

func (req *repoRequest) listEntry(p commitPath, entry object.Entry) listedEntry {
	listed := listedEntry{Name: label(string(entry.Name)), Icon: "file", URL: p.links.tree(path.Join(p.path, string(entry.Name)))}
	switch entry.Mode.Canonical() {
	case object.ModeTree:
		listed.Icon = "folder"
	case object.ModeSubmodule:
		listed.Icon = "box"
		listed.URL = ""
		listed.Detail = "submodule at " + short(entry.ID)
	case object.ModeSymlink:
		listed.Icon = "link"
		listed.Detail = "symbolic link"
	default:
		if _, size, err := req.view.Stat(entry.ID); err == nil { // a partial clone may lack it
			listed.Detail = limits.Bytes(size).String()
		}
	}
	return listed
}

func findReadme(tree object.Tree) (best object.Entry, found bool) {
	bestRank := len(readmeNames)
	for entry, err := range tree.Entries() {
		if err != nil {
			break
		}
		rank := slices.IndexFunc(readmeNames, func(name string) bool { return strings.EqualFold(name, string(entry.Name)) })
		if mode := entry.Mode.Canonical(); rank >= 0 && rank < bestRank && (mode == object.ModeFile || mode == object.ModeExecutable) {
			best, bestRank = entry, rank
		}
	}
	return best, bestRank < len(readmeNames)
}
