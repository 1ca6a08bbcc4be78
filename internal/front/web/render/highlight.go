// Package render turns a repository's files, which are untrusted, into HTML that is safe to show.
package render

import (
	"bytes"
	"cmp"
	"fmt"
	"html/template"
	"strings"
	"time"

	"github.com/alecthomas/chroma/v2"
	"github.com/alecthomas/chroma/v2/lexers"
)

const (
	// highlightTime bounds one page's highlighting: lexers backtrack, and some input makes them very slow.
	highlightTime = 2 * time.Second
	highlightSize = 512 << 10
	sniffSize     = 8000 // as far as Git looks for a NUL
)

// IsBinary reports whether content is anything but text, by Git's rule.
func IsBinary(content []byte) bool {
	return bytes.IndexByte(content[:min(len(content), sniffSize)], 0) >= 0
}

// Highlighter colours the code of one page. Once its budget is spent, code stays plain.
type Highlighter struct {
	deadline  time.Time
	bytesLeft int
}

// NewHighlighter starts a page's budget.
func NewHighlighter() *Highlighter {
	return &Highlighter{deadline: time.Now().Add(highlightTime), bytesLeft: highlightSize}
}

// File returns the lines of a file, without their endings. Its name chooses the language.
func (h *Highlighter) File(name, text string) []template.HTML {
	if len(text) > h.bytesLeft {
		return h.lines(nil, text)
	}
	return h.lines(findLexer(name, text), text)
}

// findLexer goes by the file's name, or else by the interpreter in its first line.
func findLexer(name, text string) chroma.Lexer {
	if lexer := lexers.Match(name); lexer != nil || !strings.HasPrefix(text, "#!") {
		return lexer
	}
	first, _, _ := strings.Cut(text, "\n")
	words := strings.Fields(strings.Replace(first[strings.LastIndexByte(first, '/')+1:], "env ", "", 1))
	if len(words) == 0 {
		return nil
	}
	return lexers.Get(words[0])
}

func (h *Highlighter) lines(lexer chroma.Lexer, text string) []template.HTML {
	var out lineWriter
	rest := strings.ToValidUTF8(strings.ReplaceAll(text, "\r\n", "\n"), "\uFFFD")
	if lexer != nil && len(text) <= h.bytesLeft {
		h.bytesLeft -= len(text)
		rest = h.colour(&out, lexer, rest)
	}
	out.write("", rest)
	return out.finish()
}

// colour writes tokens for as long as they match the text and time remains, and returns what is left.
func (h *Highlighter) colour(out *lineWriter, lexer chroma.Lexer, text string) (rest string) {
	rest = text
	defer func() { _ = recover() }() // chroma reports a lexer's faults by panicking
	next, err := lexer.Tokenise(&chroma.TokeniseOptions{State: "root"}, text)
	for err == nil && time.Now().Before(h.deadline) {
		token := next()
		if token == chroma.EOF || !strings.HasPrefix(rest, token.Value) {
			break
		}
		out.write(tokenClass(token.Type), token.Value)
		rest = rest[len(token.Value):]
	}
	return rest
}

// tokenClasses maps chroma's kinds, or their wider categories, to the few colours of the style sheet.
var tokenClasses = map[chroma.TokenType]string{
	chroma.Keyword: "k", chroma.OperatorWord: "k", chroma.CommentPreproc: "k", chroma.NameTag: "k",
	chroma.KeywordType: "t", chroma.NameClass: "t", chroma.NameBuiltin: "t", chroma.NameAttribute: "t", chroma.NameVariable: "t",
	chroma.NameFunction: "f", chroma.NameDecorator: "f", chroma.GenericHeading: "f", chroma.GenericSubheading: "f",
	chroma.LiteralString: "s", chroma.CommentPreprocFile: "s", chroma.GenericInserted: "s",
	chroma.LiteralNumber: "n", chroma.KeywordConstant: "n", chroma.NameConstant: "n", chroma.GenericDeleted: "n",
	chroma.Comment: "c", chroma.GenericPrompt: "c",
}

func tokenClass(kind chroma.TokenType) string {
	return cmp.Or(tokenClasses[kind], tokenClasses[kind.SubCategory()], tokenClasses[kind.Category()])
}

type lineWriter struct {
	done    []template.HTML
	current strings.Builder
}

// directionMarks makes visible the bidirectional controls, which can display code in another order than it runs.
var directionMarks = func() *strings.Replacer {
	var pairs []string
	for _, mark := range "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069" {
		pairs = append(pairs, string(mark), fmt.Sprintf(`<span class="mark">%U</span>`, mark))
	}
	return strings.NewReplacer(append(pairs, "\r", `<span class="mark">CR</span>`)...)
}()

func (w *lineWriter) write(class, text string) {
	for line := range strings.Lines(text) {
		line, ended := strings.CutSuffix(line, "\n")
		escaped := directionMarks.Replace(template.HTMLEscapeString(line))
		if class != "" && line != "" {
			escaped = `<span class="` + class + `">` + escaped + `</span>`
		}
		w.current.WriteString(escaped)
		if ended {
			w.endLine()
		}
	}
}

func (w *lineWriter) endLine() {
	w.done = append(w.done, template.HTML(w.current.String()))
	w.current.Reset()
}

func (w *lineWriter) finish() []template.HTML {
	if w.current.Len() > 0 {
		w.endLine()
	}
	return w.done
}
