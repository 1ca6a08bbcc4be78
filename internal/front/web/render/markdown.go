package render

import (
	"bytes"
	"html/template"
	"net/url"
	"path"
	"regexp"
	"strings"
	"sync"

	"github.com/alecthomas/chroma/v2/lexers"
	"github.com/microcosm-cc/bluemonday"
	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/parser"
	goldmarkhtml "github.com/yuin/goldmark/renderer/html"
	"github.com/yuin/goldmark/text"
	"golang.org/x/net/html"
)

// anchorPrefix keeps a document's ids apart from the page's own.
const anchorPrefix = "doc-"

var markdown = sync.OnceValue(func() goldmark.Markdown {
	return goldmark.New(
		goldmark.WithExtensions(
			extension.NewTable(extension.WithTableCellAlignMethod(extension.TableCellAlignAttribute)),
			extension.Strikethrough, extension.Linkify, extension.TaskList, extension.Footnote,
		),
		goldmark.WithParserOptions(parser.WithAutoHeadingID()),
		goldmark.WithRendererOptions(goldmarkhtml.WithUnsafe()), // READMEs use HTML; the sanitiser runs afterwards
	)
})

var sanitiser = sync.OnceValue(func() *bluemonday.Policy {
	policy := bluemonday.UGCPolicy()
	policy.RequireNoReferrerOnFullyQualifiedLinks(true)
	policy.AllowElements("kbd")
	policy.AllowAttrs("align").Matching(bluemonday.CellAlign).OnElements("p", "div", "h1", "h2", "h3")
	policy.AllowAttrs("class").Matching(regexp.MustCompile(`^([ktfsnc]|mark)$`)).OnElements("span")
	policy.AllowAttrs("type").Matching(regexp.MustCompile(`^checkbox$`)).OnElements("input")
	policy.AllowAttrs("checked", "disabled").OnElements("input")
	return policy
})

// Location says where a document is, so that its relative links lead into the same revision.
type Location struct {
	Dir   string // within the tree
	Pages string // the escaped URL of the tree's top directory
	Raw   string // the same for raw files
}

// Markdown renders a document. Scripts, styles and forms are removed, and images from other
// servers are replaced by their alt text.
func (h *Highlighter) Markdown(source []byte, location Location) (template.HTML, error) {
	if tooComplex(source) {
		return "", ErrTooComplex
	}
	document := markdown().Parser().Parse(text.NewReader(source))
	if linkBytes(document) > maxRendered {
		return "", ErrTooComplex
	}
	var converted bytes.Buffer
	if err := markdown().Renderer().Render(&converted, source, document); err != nil {
		return "", err
	}
	adapted, err := h.adapt(&converted, location)
	return template.HTML(sanitiser().Sanitize(adapted)), err
}

// adapt rewrites links, images and ids, and highlights blocks of code.
func (h *Highlighter) adapt(document *bytes.Buffer, location Location) (string, error) {
	var out strings.Builder
	language := ""
	for tokens := html.NewTokenizer(document); tokens.Next() != html.ErrorToken; {
		if out.Len() > maxRendered {
			return "", ErrTooComplex
		}
		token := tokens.Token()
		if token.Type == html.TextToken && language != "" {
			for _, line := range h.lines(lexers.Get(language), token.Data) {
				out.WriteString(string(line) + "\n")
			}
		} else {
			out.WriteString(location.adaptTag(token).String())
		}
		language = ""
		if name, ok := strings.CutPrefix(attribute(token, "class"), "language-"); ok && token.Data == "code" && h.takeBlock() {
			language = name
		}
	}
	return out.String(), nil
}

// takeBlock charges for finding a lexer, which takes long enough to matter in a document of many blocks.
func (h *Highlighter) takeBlock() bool {
	h.bytesLeft -= 1 << 10
	return h.bytesLeft > 0
}

func attribute(token html.Token, name string) string {
	for _, attr := range token.Attr {
		if attr.Key == name {
			return attr.Val
		}
	}
	return ""
}

func (p Location) adaptTag(token html.Token) html.Token {
	for i, attr := range token.Attr {
		value := &token.Attr[i].Val
		switch {
		case attr.Key == "id", attr.Key == "name" && token.Data == "a":
			token.Attr[i] = html.Attribute{Key: "id", Val: anchorPrefix + attr.Val}
		case attr.Key == "href":
			*value, _ = p.resolve(p.Pages, attr.Val)
		case attr.Key == "src":
			var local bool
			if *value, local = p.resolve(p.Raw, attr.Val); !local {
				return html.Token{Type: html.TextToken, Data: attribute(token, "alt")}
			}
		}
	}
	if token.Data == "input" && token.Type != html.TextToken {
		token.Attr = append(token.Attr, html.Attribute{Key: "disabled"})
	}
	return token
}

// resolve places a relative link below top. A link to elsewhere stays as it is.
func (p Location) resolve(top, link string) (resolved string, local bool) {
	target, err := url.Parse(strings.TrimSpace(link))
	if err != nil {
		return "", false
	}
	if target.Scheme != "" || target.Host != "" {
		return link, false
	}
	if target.Path != "" {
		file := path.Join("/", p.Dir, target.Path)
		if path.IsAbs(target.Path) {
			file = path.Clean(target.Path)
		}
		resolved = top + (&url.URL{Path: file}).EscapedPath()
	}
	if target.Fragment != "" {
		resolved += "#" + anchorPrefix + target.EscapedFragment()
	}
	return resolved, true
}
