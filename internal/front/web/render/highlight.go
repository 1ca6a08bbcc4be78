package render

import (
	"cmp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/alecthomas/chroma/v2"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// File returns the lines of a file. Its name chooses the language.
func (p *Page) File(name, text string) (Code, error) {
	return p.lines(findLexer(name, text), text, nil)
}

func (p *Page) lines(lexer chroma.Lexer, text string, wanted func(line int) bool) (Code, error) {
	memory, err := throttle.Reserve(p.ctx, p.workingMemory(lexer, text))
	if err != nil {
		return Code{}, err
	}
	defer memory.Release()
	out := lineWriter{page: p, wanted: wanted}
	text = strings.ToValidUTF8(strings.ReplaceAll(text, "\r\n", "\n"), "\uFFFD")
	if lexed := p.takeForLexer(lexer, text); lexed != "" {
		rest := p.colour(&out, lexer, lexed)
		text = text[len(lexed)-len(rest):]
	}
	out.write("", text)
	return out.finish()
}

// workingMemory is what lines needs beside its result.
func (p *Page) workingMemory(lexer chroma.Lexer, text string) limits.Bytes {
	const lexerCopies = 8 // a lexer holds the text as runes, and so may one within it
	size := 128 << 10     // this much is then free for sending a page that has taken all the rest
	if strings.Contains(text, "\r\n") {
		size += len(text)
	}
	if !utf8.ValidString(text) {
		size += 2 * len(text)
	}
	if lexer != nil {
		size += lexerCopies * min(len(text), p.lexedBytes)
	}
	return limits.Bytes(size)
}

func (p *Page) mayLex() bool { return p.tokens > 0 && p.lexingTime > 0 }

// takeForLexer returns the lines at the start of text that the budget allows a lexer to see.
func (p *Page) takeForLexer(lexer chroma.Lexer, text string) string {
	if lexer == nil || !p.mayLex() || !p.languages[lexer] && len(p.languages) == maxLanguages {
		return ""
	}
	p.languages[lexer] = true
	if len(text) > p.lexedBytes {
		text = text[:strings.LastIndexByte(text[:p.lexedBytes], '\n')+1]
	}
	p.lexedBytes -= len(text)
	return text
}

// colour writes tokens for as long as they match the text and the budget lasts, and returns what is left.
func (p *Page) colour(out *lineWriter, lexer chroma.Lexer, text string) (rest string) {
	const yieldEvery = time.Millisecond
	rest = text
	defer func() { _ = recover() }() // chroma reports a lexer's faults by panicking
	next, err := lexer.Tokenise(&chroma.TokeniseOptions{State: "root"}, text)
	for err == nil && p.mayLex() && !out.stopped() {
		began := time.Now()
		token := next()
		before := p.lexingTime
		p.lexingTime -= time.Since(began)
		p.tokens--
		if token == chroma.EOF || !strings.HasPrefix(rest, token.Value) {
			break
		}
		out.write(tokenClass(token.Type), token.Value)
		rest = rest[len(token.Value):]
		if before/yieldEvery != p.lexingTime/yieldEvery {
			out.err = cmp.Or(out.err, throttle.Yield(p.ctx))
		}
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
