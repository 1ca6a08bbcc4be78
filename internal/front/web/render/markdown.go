package render

import (
	"context"
	"html/template"
	"io"
	"net/url"
	"path"
	"regexp"
	"strings"
	"sync"

	"github.com/alecthomas/chroma/v2"
	"github.com/microcosm-cc/bluemonday"
	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/parser"
	goldmarkhtml "github.com/yuin/goldmark/renderer/html"
	"github.com/yuin/goldmark/util"
	"golang.org/x/net/html"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// anchorPrefix keeps a document's ids apart from the page's own.
const anchorPrefix = "doc-"

const (
	maxAttributes     = 16 // of one tag
	maxDocumentTokens = 20_000
)

var markdown = sync.OnceValue(func() goldmark.Markdown {
	return goldmark.New(
		goldmark.WithExtensions(
			extension.NewTable(extension.WithTableCellAlignMethod(extension.TableCellAlignAttribute)),
			extension.Strikethrough, extension.Linkify, extension.TaskList, extension.Footnote,
		),
		goldmark.WithParserOptions(parser.WithAutoHeadingID(), parser.WithInlineParsers(util.Prioritized(yielder{}, 0))),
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
func (p *Page) Markdown(source []byte, location Location) (template.HTML, error) {
	ctx, release := throttle.WithScope(p.ctx)
	defer release()
	converted, err := convert(ctx, source)
	if err != nil {
		return "", err
	}
	adapted := newOutput(ctx)
	if err := p.adapt(adapted, converted.reader(), location); err != nil {
		return "", err
	}
	converted.release()
	clean := newOutput(ctx)
	if err := sanitiser().SanitizeReaderToWriter(adapted.reader(), clean); err != nil {
		return "", err
	}
	adapted.release()
	const copies = 3 // a template makes two
	return template.HTML(clean.text.String()), p.memory.Add(ctx, copies*limits.Bytes(clean.text.Len()))
}

// convert turns Markdown into HTML that is not safe yet.
func convert(ctx context.Context, source []byte) (*output, error) {
	cost := estimate(source)
	if cost.tooHigh() {
		return nil, ErrTooComplex
	}
	memory, err := throttle.Reserve(ctx, cost.memory)
	if err != nil {
		return nil, err
	}
	defer memory.Release()
	document := parse(ctx, source)
	if linkBytes(document) > maxRendered {
		return nil, ErrTooComplex
	}
	converted := newOutput(ctx)
	return converted, markdown().Renderer().Render(converted, source, document)
}

// adapt rewrites links, images and ids, and highlights blocks of code.
func (p *Page) adapt(out *output, document io.Reader, location Location) error {
	var lexer chroma.Lexer
	for tokens := html.NewTokenizer(document); out.err == nil && tokens.Next() != html.ErrorToken; {
		token := tokens.Token()
		token.Attr = token.Attr[:min(len(token.Attr), maxAttributes)]
		if token.Type == html.TextToken && lexer != nil {
			if err := p.writeBlock(out, lexer, token.Data); err != nil {
				return err
			}
		} else {
			_, _ = out.WriteString(location.adaptTag(token).String()) // out keeps its error
		}
		lexer = nil
		if name, ok := strings.CutPrefix(attribute(token, "class"), "language-"); ok && token.Data == "code" && p.takeBlock() {
			lexer = knownLanguages().named(name)
		}
	}
	return out.err
}

func (p *Page) writeBlock(out *output, lexer chroma.Lexer, text string) error {
	code, err := p.lines(lexer, text, nil)
	if code.Cut {
		return ErrTooComplex
	}
	for _, line := range code.Lines {
		_, _ = out.WriteString(string(line) + "\n") // out keeps its error
	}
	return err
}

// takeBlock charges for finding and starting a lexer. Colours stop early enough to leave the document room.
func (p *Page) takeBlock() bool {
	const blockTokens = 50
	p.tokens = min(p.tokens, maxDocumentTokens) - blockTokens
	return p.mayLex()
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
