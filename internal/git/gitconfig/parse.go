package gitconfig

import (
	"bytes"
	"fmt"
	"strings"
)

// Parse reads one file's text and follows no includes. With a syntax error it also returns
// the entries before it, which Git would have acted on.
func Parse(data []byte) (*Config, error) {
	p := parser{data: bytes.TrimPrefix(data, []byte("\xef\xbb\xbf"))}
	ok := p.file()
	config := &Config{entries: p.entries}
	if !ok {
		return config, fmt.Errorf("bad config line %d", 1+bytes.Count(p.data[:max(p.at-1, 0)], []byte("\n")))
	}
	return config, nil
}

type parser struct {
	data    []byte
	at      int
	ended   bool
	section string // with its final dot
	entries []Entry
}

// next returns one character. CRLF and the end of the text both read as a newline.
func (p *parser) next() byte {
	if p.at == len(p.data) {
		p.ended = true
		return '\n'
	}
	if bytes.HasPrefix(p.data[p.at:], []byte("\r\n")) {
		p.at++
	}
	p.at++
	return p.data[p.at-1]
}

func (p *parser) skipLine() {
	for p.next() != '\n' {
	}
}

func (p *parser) file() bool {
	for ok := true; ok; {
		switch c := p.next(); {
		case p.ended:
			return true
		case isSpace(c):
		case c == '#' || c == ';':
			p.skipLine()
		case c == '[':
			ok = p.header()
		default:
			ok = isLetter(c) && p.setting(c)
		}
	}
	return false
}

func (p *parser) header() bool {
	var name []byte
	c := p.next()
	for ; isKeyChar(c) || c == '.'; c = p.next() {
		name = append(name, c)
	}
	p.section = strings.ToLower(string(name)) + "."
	if c == ']' {
		return len(name) > 0
	}
	if !isSpace(c) {
		return false
	}
	for isSpace(c) && c != '\n' {
		c = p.next()
	}
	return c == '"' && p.subsection()
}

func (p *parser) subsection() bool {
	var name []byte
	for c := p.next(); c != '"'; c = p.next() {
		if c == '\\' {
			c = p.next()
		}
		if c == '\n' {
			return false
		}
		name = append(name, c)
	}
	p.section += string(name) + "."
	return p.next() == ']'
}

func (p *parser) setting(c byte) bool {
	var name []byte
	for ; isKeyChar(c); c = p.next() {
		name = append(name, c)
	}
	for c == ' ' || c == '\t' {
		c = p.next()
	}
	entry := Entry{Key: beforeNUL(p.section + strings.ToLower(string(name))), NoValue: c == '\n', Origin: Repository}
	if !entry.NoValue {
		if c != '=' {
			return false
		}
		value, ok := p.value()
		if !ok {
			return false
		}
		entry.Value = beforeNUL(string(value))
	}
	p.entries = append(p.entries, entry)
	return true
}

func (p *parser) value() (value []byte, ok bool) {
	quoted, kept := false, 0 // kept: the length without trailing unquoted space
	for {
		switch c := p.next(); {
		case c == '\n':
			return value[:kept], !quoted
		case !quoted && (c == '#' || c == ';'):
			p.skipLine()
			return value[:kept], true
		case !quoted && isSpace(c):
			if len(value) > 0 {
				value = append(value, c)
			}
			continue
		case c == '"':
			quoted = !quoted
		case c == '\\':
			escape := p.next()
			if i := strings.IndexByte(`tbn\"`, escape); i >= 0 {
				value = append(value, "\t\b\n\\\""[i])
			} else if escape != '\n' {
				return nil, false
			}
		default:
			value = append(value, c)
		}
		kept = len(value)
	}
}

// beforeNUL cuts text where Git's C strings end, so that both see the same setting.
func beforeNUL(text string) string {
	text, _, _ = strings.Cut(text, "\x00")
	return text
}

func isSpace(c byte) bool   { return c == ' ' || c == '\t' || c == '\n' || c == '\r' }
func isLetter(c byte) bool  { return 'a' <= c|0x20 && c|0x20 <= 'z' }
func isKeyChar(c byte) bool { return isLetter(c) || c == '-' || '0' <= c && c <= '9' }
