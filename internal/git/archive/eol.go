package archive

import (
	"bytes"
	"io"

	"packd/internal/git/archive/attributes"
)

// lineEndings holds core.autocrlf and core.eol.
type lineEndings struct {
	auto bool // files without attributes get CRLF if they look like text
	crlf bool // text files get CRLF unless their attributes say otherwise
}

// apply gives a file the line endings that a checkout would. It streams, reading the file twice.
func (l lineEndings) apply(file content, attrs attributes.Values) (content, error) {
	convert, onlyText := l.decide(attrs)
	if !convert {
		return file, nil
	}
	var stats textStats
	if err := file.writeTo(&stats); err != nil {
		return file, err
	}
	if stats.bareLF == 0 || onlyText && !stats.isPlainText() {
		return file, nil
	}
	return content{file.size + stats.bareLF, func(w io.Writer) error { return file.writeTo(&crlfWriter{out: w}) }}, nil
}

func (l lineEndings) decide(attrs attributes.Values) (convert, onlyText bool) {
	text := attributes.Unspecified
	for _, name := range []string{"crlf", "text"} { // the newer name wins
		switch value := attrs[name]; value {
		case attributes.Set, attributes.Unset, "input", "auto":
			text = value
		}
	}
	switch eol := attrs["eol"]; {
	case text == attributes.Unset || eol == "lf":
		return false, false
	case eol == "crlf":
		return true, text == "auto"
	case text == attributes.Unspecified:
		return l.auto, true
	}
	return l.crlf && text != "input", text == "auto"
}

// textStats counts what Git's guess between text and binary is based on.
type textStats struct {
	bareLF, printable, control int64
	returnOrNUL                bool
	last                       byte
}

func (s *textStats) Write(data []byte) (int, error) {
	for _, c := range data {
		switch {
		case c == '\n':
			if s.last != '\r' {
				s.bareLF++
			}
		case c == '\r' || c == 0:
			s.returnOrNUL = true
		case c == 0x7f || c < ' ' && c != '\b' && c != '\t' && c != '\f' && c != 0x1b:
			s.control++
		default:
			s.printable++
		}
		s.last = c
	}
	return len(data), nil
}

func (s *textStats) isPlainText() bool {
	control := s.control
	if s.last == 0x1a { // DOS's end-of-file mark
		control--
	}
	return !s.returnOrNUL && control <= s.printable/128
}

type crlfWriter struct {
	out  io.Writer
	last byte
	buf  []byte
}

func (w *crlfWriter) Write(data []byte) (int, error) {
	w.buf = w.buf[:0]
	for line := range bytes.Lines(data) {
		text, ended := bytes.CutSuffix(line, []byte("\n"))
		w.buf = append(w.buf, text...)
		if len(text) > 0 {
			w.last = text[len(text)-1]
		}
		if ended {
			if w.last != '\r' {
				w.buf = append(w.buf, '\r')
			}
			w.buf = append(w.buf, '\n')
			w.last = '\n'
		}
	}
	_, err := w.out.Write(w.buf)
	return len(data), err
}
