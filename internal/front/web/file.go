package web

import (
	"bytes"
	"errors"
	"fmt"
	"html/template"
	"io"
	"path"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/textfile"
	"packd/internal/front/web/render"
	"packd/internal/git/object"
	"packd/internal/host"
	"packd/internal/records/lfs"
)

const (
	maxShownFile     = limits.MiB
	maxShownLines    = 20_000
	maxShownDocument = 256 * limits.KiB
	maxShownImage    = 32 * limits.MiB
)

// excerpt is the start of a blob.
type excerpt struct {
	data []byte
	size limits.Bytes // of the whole
}

func (e excerpt) cut() bool { return limits.Bytes(len(e.data)) < e.size }

// text also reads UTF-16, and ends a cut file at the end of a line. It is not ok for binary content.
func (e excerpt) text() (text string, ok bool) {
	data := e.data
	if decoded, err := textfile.Decode(data); err == nil {
		data = decoded
	}
	if end := bytes.LastIndexByte(data, '\n'); e.cut() && end > 0 {
		data = data[:end+1]
	}
	return string(data), !render.IsBinary(data)
}

// readExcerpt reads up to limit bytes, which the caller has reserved.
func (req *repoRequest) readExcerpt(id object.ID, limit limits.Bytes) (excerpt, error) {
	stream, err := req.objects.Open(id)
	if err != nil {
		return excerpt{}, err
	}
	defer stream.Close()
	e := excerpt{make([]byte, min(stream.Size, limit)), stream.Size}
	_, err = io.ReadFull(stream, e.data)
	return e, err
}

// readShown is readExcerpt, and reserves the bytes and their text until the page has been made.
func (req *repoRequest) readShown(id object.ID, limit limits.Bytes) (excerpt, error) {
	const copies = 3 // text from UTF-16 is longer
	_, size, err := req.view.Stat(id)
	if err != nil {
		return excerpt{}, err
	}
	if err := req.reserve(copies * min(limits.Bytes(size), limit)); err != nil {
		return excerpt{}, err
	}
	return req.readExcerpt(id, limit)
}

// document is Markdown as HTML, or other prose as it is.
type document struct {
	Name, URL, Notice, Text string
	HTML                    template.HTML
}

func isMarkdown(name string) bool {
	extension := strings.ToLower(path.Ext(name))
	return extension == ".md" || extension == ".markdown"
}

// readme returns nil for a file that is not text, or that a partial clone lacks.
func (req *repoRequest) readme(p commitPath, id object.ID) (*document, error) {
	content, err := req.readShown(id, maxShownDocument)
	if err != nil && !errors.Is(err, object.ErrMissing) {
		return nil, err
	}
	return req.document(p, content)
}

// document returns nil for content that is not text.
func (req *repoRequest) document(p commitPath, content excerpt) (*document, error) {
	text, ok := content.text()
	if !ok || text == "" {
		return nil, nil
	}
	doc := &document{Name: path.Base(p.path), URL: p.links.tree(p.path)}
	if content.cut() {
		doc.Notice = fmt.Sprintf("This file has %s. Only the first %s are shown.", content.size, maxShownDocument)
	}
	text = strings.ToValidUTF8(text, "\uFFFD")
	if isMarkdown(p.path) {
		var err error
		doc.HTML, err = req.markdown(p, text)
		if !errors.Is(err, render.ErrTooComplex) && !render.IsTooLarge(err) {
			return doc, err
		}
		doc.HTML = ""
		doc.Notice += " This document is too intricate to render, so here is its source."
	}
	const escapedCopies = 12 // in the template
	doc.Text = text
	return doc, req.reserve(escapedCopies * limits.Bytes(len(text)))
}

// markdown keeps no memory if it fails, so that there is room for the source.
func (req *repoRequest) markdown(p commitPath, text string) (template.HTML, error) {
	renderer := render.NewPage(req.ctx)
	where := render.Location{Dir: path.Dir(p.path), Pages: p.links.tree(""), Raw: p.links.raw("")}
	html, err := renderer.Markdown([]byte(text), where)
	if err != nil {
		renderer.Discard()
	}
	return html, err
}

// filePage shows one of Document, Image, Code and Instead.
type filePage struct {
	Location                 location
	Name, Facts, Raw, Notice string
	Switch                   *Link // between a document and its source
	Document                 *document
	Image                    bool
	Code                     render.Code
	Instead                  string
}

func (req *repoRequest) file(p commitPath, bar location, entry object.Entry) error {
	if entry.Mode.Type() != object.TypeBlob {
		return host.Refuse(host.NotFound, "%.200q is a submodule, at the commit %s of another repository", p.path, entry.ID)
	}
	isDocument := isMarkdown(p.path) && !req.r.URL.Query().Has("source")
	limit := maxShownFile
	if isDocument {
		limit = maxShownDocument
	}
	content, err := req.readShown(entry.ID, limit)
	if err != nil {
		return err
	}
	page := filePage{Location: bar, Name: label(path.Base(p.path)), Facts: content.size.String(), Raw: p.links.raw(p.path)}
	text, isText := content.text()
	pointer, isPointer := lfs.ParsePointer(content.data)
	switch {
	case entry.Mode.Canonical() == object.ModeSymlink:
		page.Instead = "A symbolic link to " + label(string(content.data))
	case isPointer:
		err = req.showPointer(&page, pointer)
	case imageType(p.path) != "" && content.size <= maxShownImage:
		page.Image = true
	case !isText:
		page.Instead = "This is a binary file."
	case text == "":
		page.Instead = "This file is empty."
	case isDocument:
		page.Switch = &Link{"Source", "?source"}
		page.Document, err = req.document(p, content)
	default:
		err = page.showSource(render.NewPage(req.ctx), p, text, content.cut())
	}
	if entry.Mode.Canonical() == object.ModeExecutable {
		page.Facts += " · executable"
	}
	if err != nil {
		return err
	}
	return req.render("file", label(p.path), page)
}

func (page *filePage) showSource(renderer *render.Page, p commitPath, text string, cut bool) (err error) {
	shown := render.FirstLines(text, maxShownLines)
	if page.Code, err = renderer.File(path.Base(p.path), shown); err != nil {
		return err
	}
	lines := count(len(page.Code.Lines), "line")
	if cut || page.Code.Cut || len(shown) < len(text) {
		page.Notice = "This file is too large to show whole, and is cut after " + lines + "."
	} else {
		page.Facts = lines + " · " + page.Facts
	}
	if isMarkdown(p.path) {
		page.Switch = &Link{"Rendered", p.links.tree(p.path)}
	}
	return nil
}

func (req *repoRequest) showPointer(page *filePage, pointer lfs.Pointer) error {
	page.Facts = pointer.Size.String() + " · Git LFS"
	page.Instead = "This file is stored with Git LFS. Raw downloads its content."
	_, err := req.LFS.Size(req.ctx, req.handle.ID, pointer.OID)
	if errors.Is(err, lfs.ErrMissing) {
		page.Instead = "This file is a Git LFS pointer, and the server does not have its content."
		return nil
	}
	page.Image = imageType(page.Name) != "" && pointer.Size <= maxShownImage
	return err
}
