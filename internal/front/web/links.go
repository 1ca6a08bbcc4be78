package web

import (
	"net/url"

	"packd/internal/git/archive"
	"packd/internal/git/object"
)

// Link is some text and where it leads.
type Link struct{ Text, URL string }

// links makes the URLs of one repository's pages, at one revision.
type links struct {
	Home string
	rev  string
}

func escapePath(path string) string { return (&url.URL{Path: "/" + path}).EscapedPath()[1:] }

func (l links) at(rev string) links { return links{l.Home, rev} }

func (l links) section(name string) string { return l.Home + separator + name }

func (l links) inside(section, path string) string {
	if path != "" {
		path = "/" + path
	}
	return l.section(section) + "/" + escapePath(l.rev+path)
}

func (l links) tree(path string) string { return l.inside("tree", path) }

func (l links) raw(path string) string { return l.inside("raw", path) }

func (l links) log(path string) string { return l.inside("log", path) }

func (l links) commit(id object.ID) string { return l.section("commit/" + id.String()) }

func (l links) archive(format archive.Format) string {
	return l.inside("archive", "") + "." + string(format)
}

func (l links) downloads() (all []Link) {
	for _, format := range []archive.Format{archive.Zip, archive.TarGz} {
		all = append(all, Link{string(format), l.archive(format)})
	}
	return all
}
