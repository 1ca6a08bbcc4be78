package web

import (
	"net"
	"net/url"
	"path/filepath"
	"strings"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/base/textfile"
	"packd/internal/host"
)

const maxDescription = 1000

// About describes a repository. All of it is shown as text.
type About struct {
	Name, Description string
	Maintainers       []string
	Links             []Link
	Clone             []string // URLs or whole commands, in place of the server's own URLs; needs PushHelp too
	PushHelp          []string // commands for an empty repository, in place of the usual ones
}

// describe falls back on the "description" file that Git puts in every repository.
func (req *request) describe(r *host.Handle) (about About, err error) {
	if req.About != nil {
		found, err := req.About(req.ctx, r.Path)
		if err != nil {
			return about, err
		}
		if found != nil {
			about = *found
		}
	}
	if about.Description == "" {
		if text, err := textfile.Read(filepath.Join(r.CommonDir(), "description")); err == nil && !strings.HasPrefix(string(text), "Unnamed repository") {
			about.Description = strings.TrimSpace(string(text))
		}
	}
	about.Name = label(about.Name)
	about.Description = display.SafeLines(display.Shorten(about.Description, maxDescription))
	if len(about.Clone) == 0 {
		about.Clone = req.cloneURLs(r)
	}
	return about, nil
}

func (req *request) cloneURL(path ident.Repo) string {
	return req.base.String() + path.URLPath() + ".git"
}

func (req *request) cloneURLs(r *host.Handle) []string {
	path := r.Path.URLPath() + ".git"
	urls := []string{req.cloneURL(r.Path)}
	sshPort, gitPort := req.Ports()
	if sshPort != "" {
		urls = append(urls, "ssh://git@"+hostWithPort(req.base, sshPort, "22")+path)
	}
	if gitPort != "" && r.Access.Public {
		urls = append(urls, "git://"+hostWithPort(req.base, gitPort, "9418")+path)
	}
	return urls
}

func hostWithPort(base *url.URL, port, usual string) string {
	return strings.TrimSuffix(net.JoinHostPort(base.Hostname(), port), ":"+usual)
}

type emptyPage struct {
	About    About
	PushHelp []string
	Hint     string
}

func (req *repoRequest) empty() error {
	about, err := req.describe(req.handle)
	if err != nil {
		return err
	}
	page := emptyPage{About: about, PushHelp: about.PushHelp}
	if len(page.PushHelp) == 0 {
		page.PushHelp = []string{"git remote add origin " + shellWord(about.Clone[0]), "git push -u origin HEAD"}
		page.Hint = "When Git asks for a password, give your token. You need write access to this repository."
	}
	return req.render("empty", string(req.handle.Path), page)
}

// shellWord quotes an escaped URL, which holds no quote itself, if it needs it.
func shellWord(url string) string {
	if strings.ContainsAny(url, "$&;[]!()*") {
		return "'" + url + "'"
	}
	return url
}
