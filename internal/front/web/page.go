package web

import (
	"crypto/sha256"
	"embed"
	"errors"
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
	"packd/internal/base/throttle"
	githttp "packd/internal/front/http"
	"packd/internal/host"
)

//go:embed static templates
var files embed.FS

// templates has the layout for each page, with that page as its "content". Only a server pays for parsing them.
var templates = sync.OnceValue(func() map[string]*template.Template {
	layout := template.Must(template.New("layout.html").Funcs(helpers).ParseFS(files, "templates/layout.html", "templates/parts.html"))
	pages := map[string]*template.Template{}
	for _, name := range []string{"commit", "empty", "error", "file", "goget", "index", "log", "login", "pushes", "refs", "tree"} {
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

func (req *request) asset(name string) error {
	content, err := files.ReadFile("static/" + name)
	if err != nil {
		return errNoPage
	}
	req.w.Header().Set("Content-Type", mime.TypeByExtension(path.Ext(name)))
	req.w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	_, err = req.w.Write(content)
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

func (req *request) render(name, title string, body any) error {
	if err := throttle.Yield(req.ctx); err != nil { // lists end early when the request does
		return err
	}
	return req.renderStatus(http.StatusOK, name, title, body)
}

func (req *request) renderStatus(status int, name, title string, body any) error {
	page := frame{Title: title + " · packd", Base: req.prefix, LoginURL: req.loginURL(), User: req.caller.User.Name, Repo: req.repo, Body: body}
	out := throttle.NewSpool(req.ctx)
	if err := templates()[name].Execute(out, page); err != nil {
		out.Close()
		return fmt.Errorf("render the %s page: %w", name, err)
	}
	req.answer = &answer{status, out}
	return nil
}

// answer is a page that has been made.
type answer struct {
	status int
	body   *throttle.Spool
}

// send waits for the reader. The functions that made the page have returned, so all that they held is free.
func (req *request) send() {
	defer req.answer.body.Close()
	req.endWork()
	req.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	req.w.Header().Set("Content-Length", strconv.FormatInt(int64(req.answer.body.Size()), 10))
	req.w.WriteHeader(req.answer.status)
	if _, err := req.answer.body.WriteTo(req.w); err != nil {
		host.Record(req.ctx, err)
		panic(http.ErrAbortHandler)
	}
}

func (req *request) loginURL() string {
	next := req.r.URL.RequestURI()
	if req.r.URL.Path == "/-/login" {
		next = req.r.FormValue("next")
	}
	return req.prefix + "/-/login?next=" + url.QueryEscape(next)
}

type errorPage struct {
	Heading, Text string
	Ways          []Link
}

func (req *request) fail(err error) {
	host.Record(req.ctx, err)
	if observe.From(req.ctx).Status != 0 {
		panic(http.ErrAbortHandler) // so that half a download does not look whole
	}
	req.endWork()
	resetHeader(req.w.Header())
	status := githttp.Status(req.w.Header(), err)
	page := errorPage{http.StatusText(status), sentence(host.Explain(req.ctx, err)), req.waysOn(status, err)}
	if err := req.renderStatus(status, "error", page.Heading, page); err != nil {
		githttp.Fail(req.w, req.r, err)
	}
}

// waysOn returns the links of an error's page.
func (req *request) waysOn(status int, err error) []Link {
	if offer, ok := errors.AsType[*choiceError](err); ok {
		return offer.choices
	}
	if req.repo != nil {
		return []Link{{"Back to " + req.repo.Path.Name(), req.repo.Links.Home}}
	}
	if req.caller.Anonymous() && status == http.StatusNotFound {
		return []Link{{"Sign in", req.loginURL()}}
	}
	return []Link{{"All repositories", req.prefix + "/"}}
}

// pager divides a long list into pages, by the query's "page".
type pager struct {
	Previous, Next string
	first, size    int
}

func (req *request) newPager(size int) pager {
	number, _ := strconv.ParseInt(req.r.URL.Query().Get("page"), 10, 24)
	p := pager{first: max(int(number)-1, 0) * size, size: size}
	if p.first > 0 {
		p.Previous = req.withQuery("page", strconv.Itoa(p.first/size))
	}
	return p
}

// take reports whether the item at an index is on the page, and links to the next page if it lies beyond.
func (p *pager) take(req *request, index int) bool {
	if index == p.first+p.size {
		p.Next = req.withQuery("page", strconv.Itoa(index/p.size+1))
	}
	return index >= p.first && index < p.first+p.size
}

// withQuery links to the present page with one parameter changed.
func (req *request) withQuery(key, value string) string {
	query := req.r.URL.Query()
	query.Set(key, value)
	return "?" + query.Encode()
}
