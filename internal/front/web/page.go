package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"mime"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"sync"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	githttp "packd/internal/front/http"
	"packd/internal/host"
)

//go:embed static templates
var files embed.FS

// templates has the layout for each page, with that page as its "content". Only a server pays for parsing them.
var templates = sync.OnceValue(func() map[string]*template.Template {
	layout := template.Must(template.New("layout.html").Funcs(helpers).ParseFS(files, "templates/layout.html", "templates/parts.html"))
	pages := map[string]*template.Template{}
	for _, name := range []string{"commit", "empty", "error", "file", "index", "log", "login", "pushes", "refs", "tree"} {
		source, _ := files.ReadFile("templates/" + name + ".html")
		pages[name] = template.Must(layout.Clone())
		template.Must(pages[name].New("content").Parse(string(source)))
	}
	return pages
})

// assetVersion changes with the assets, so browsers may keep them for good.
var assetVersion = sync.OnceValue(func() string {
	sum := sha256.New()
	names, _ := fs.Glob(files, "static/*")
	for _, name := range names {
		content, _ := files.ReadFile(name)
		sum.Write(content)
	}
	return fmt.Sprintf("%.6x", sum.Sum(nil))
})

func (v *visit) asset(name string) error {
	content, err := files.ReadFile("static/" + name)
	if err != nil {
		return errNoPage
	}
	v.w.Header().Set("Content-Type", mime.TypeByExtension(path.Ext(name)))
	v.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	_, err = v.w.Write(content)
	return err
}

// frame is what the layout shows around a page.
type frame struct {
	Title, Base, LoginURL string
	User                  ident.User
	Repo                  *repoHeader
	Body                  any
}

// Asset is the URL of a file in the static directory.
func (f frame) Asset(name string) string {
	return f.Base + "/-/static/" + name + "?v=" + assetVersion()
}

func (v *visit) render(name, title string, body any) error {
	return v.renderStatus(http.StatusOK, name, title, body)
}

func (v *visit) renderStatus(status int, name, title string, body any) error {
	page := frame{Title: title + " · packd", Base: v.prefix, LoginURL: v.loginURL(), User: v.caller.User.Name, Repo: v.repo, Body: body}
	var out bytes.Buffer
	if err := templates()[name].Execute(&out, page); err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.Header().Set("Content-Length", strconv.Itoa(out.Len()))
	v.w.WriteHeader(status)
	_, err := out.WriteTo(v.w)
	return err
}

func (v *visit) loginURL() string {
	next := v.r.URL.RequestURI()
	if v.r.URL.Path == "/-/login" {
		next = v.r.FormValue("next")
	}
	return v.prefix + "/-/login?next=" + url.QueryEscape(next)
}

type errorPage struct {
	Heading, Text string
	Way           Link
}

func (v *visit) fail(err error) {
	host.Record(v.ctx, err)
	if observe.From(v.ctx).Status != 0 {
		panic(http.ErrAbortHandler) // so that half a download does not look whole
	}
	resetHeader(v.w.Header())
	status := githttp.Status(v.w.Header(), err)
	page := errorPage{http.StatusText(status), sentence(host.Explain(v.ctx, err)), Link{"All repositories", v.prefix + "/"}}
	if v.repo != nil {
		page.Way = Link{"Back to " + v.repo.Path.Name(), v.repo.Links.Home}
	} else if v.caller.Anonymous() && status == http.StatusNotFound {
		page.Way = Link{"Sign in", v.loginURL()}
	}
	if err := v.renderStatus(status, "error", page.Heading, page); err != nil {
		githttp.Fail(v.w, v.r, err)
	}
}

// pager divides a long list into pages, by the query's "page".
type pager struct {
	Previous, Next string
	first, size    int
}

func (v *visit) newPager(size int) pager {
	number, _ := strconv.ParseInt(v.r.URL.Query().Get("page"), 10, 24)
	p := pager{first: max(int(number)-1, 0) * size, size: size}
	if p.first > 0 {
		p.Previous = v.withQuery("page", strconv.Itoa(p.first/size))
	}
	return p
}

// take reports whether the item at an index is on the page, and links to the next page if it lies beyond.
func (p *pager) take(v *visit, index int) bool {
	if index == p.first+p.size {
		p.Next = v.withQuery("page", strconv.Itoa(index/p.size+1))
	}
	return index >= p.first && index < p.first+p.size
}

// withQuery links to the present page with one parameter changed.
func (v *visit) withQuery(key, value string) string {
	query := v.r.URL.Query()
	query.Set(key, value)
	return "?" + query.Encode()
}
