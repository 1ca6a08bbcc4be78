package web

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

const (
	entriesPerPage = 1000
	maxListedTree  = 6 * limits.MiB // of a tree, about 150,000 entries
)

// readmeNames are in order of preference, and in lower case.
var readmeNames = []string{"readme.md", "readme.markdown", "readme", "readme.txt", "readme.rst", "readme.adoc", "readme.org"}

type treePage struct {
	Location location
	Tip      commitSummary
	Entries  []listedEntry
	Pager    pager
	Notice   string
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
	entry, err := req.objects.Lookup(p.commit.Tree, p.path)
	if err != nil {
		return err
	}
	bar, err := req.location(p, links.tree)
	if err != nil {
		return err
	}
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
	list := listing{repoRequest: req, page: page, at: p, memory: throttle.NewReservation(req.ctx), readmeRank: len(readmeNames)}
	for _, directories := range []bool{true, false} {
		if err := list.pass(id, directories); err != nil {
			return err
		}
	}
	if list.readmeName == "" {
		return nil
	}
	var err error
	p.path = path.Join(p.path, list.readmeName)
	page.Readme, err = req.readme(p, list.readmeID)
	return err
}

type listing struct {
	*repoRequest
	page   *treePage
	at     commitPath
	memory *throttle.Reservation
	index  int

	readmeName string
	readmeID   object.ID
	readmeRank int
}

// pass lists either the directories and submodules, or the files.
func (l *listing) pass(tree object.ID, directories bool) error {
	const entrySize = 28 // in a tree, beside its name
	var read limits.Bytes
	for entry, err := range l.objects.Entries(tree) {
		if err != nil {
			return err
		}
		read += entrySize + limits.Bytes(len(entry.Name))
		if read > maxListedTree {
			l.page.Notice = fmt.Sprintf("This directory is too large to list whole. Only its first %s are read.", maxListedTree)
			break
		}
		if (entry.Mode.Type() != object.TypeBlob) != directories {
			continue
		}
		if err := l.add(entry); err != nil {
			return err
		}
	}
	return nil
}

func (l *listing) add(entry object.Entry) error {
	const rowMemory = 192
	l.considerReadme(entry)
	onPage := l.page.Pager.take(l.request, l.index)
	l.index++
	if !onPage {
		return nil
	}
	listed := l.listEntry(l.at, entry)
	l.page.Entries = append(l.page.Entries, listed)
	return cmp.Or(l.memory.Add(l.ctx, limits.Bytes(rowMemory+len(listed.Name)+len(listed.URL))), throttle.Yield(l.ctx))
}

func (l *listing) considerReadme(entry object.Entry) {
	mode := entry.Mode.Canonical()
	if mode != object.ModeFile && mode != object.ModeExecutable || entry.Name[0]|0x20 != 'r' {
		return
	}
	rank := slices.IndexFunc(readmeNames, func(name string) bool { return strings.EqualFold(name, string(entry.Name)) })
	if rank >= 0 && rank < l.readmeRank {
		l.readmeName, l.readmeID, l.readmeRank = string(entry.Name), entry.ID, rank
	}
}

func (req *repoRequest) listEntry(p commitPath, entry object.Entry) listedEntry {
	listed := listedEntry{Name: label(string(entry.Name)), Icon: "file", URL: req.listedLink(p.links.tree, path.Join(p.path, string(entry.Name)))}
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
