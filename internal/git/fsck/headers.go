package fsck

import (
	"bytes"
	"fmt"

	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// headers reads the header lines of a commit or tag. After the first refusal it reports nothing more.
type headers struct {
	checker *Checker
	id      object.ID
	rest    []byte
	err     error
}

func (c *Checker) readHeaders(id object.ID, data []byte) headers {
	h := headers{checker: c, id: id, rest: data}
	if end := bytes.Index(data, []byte("\n\n")); end >= 0 {
		h.rest = data[:end+1]
	}
	h.faultIf(bytes.IndexByte(h.rest, 0) >= 0, nulInHeader, "has a NUL byte in its header")
	h.faultIf(!bytes.HasSuffix(h.rest, []byte("\n")), unterminatedHeader, "its header does not end")
	return h
}

func (h *headers) faultIf(found bool, message MessageID, detail string) {
	if found && h.err == nil {
		h.err = h.checker.report(h.id, message, detail)
	}
}

// take returns the rest of the next line if it begins with key.
func (h *headers) take(key string) (value []byte, ok bool) {
	if len(h.rest) < len(key) || string(h.rest[:len(key)]) != key {
		return nil, false
	}
	value, h.rest, _ = bytes.Cut(h.rest[len(key):], []byte("\n"))
	return value, true
}

// need is take for a line that must be there.
func (h *headers) need(key string, missing MessageID) (value []byte, ok bool) {
	if value, ok = h.take(key); !ok {
		h.faultIf(true, missing, "lacks the "+key+"line")
	}
	return value, ok
}

func (h *headers) checkID(value []byte, message MessageID) {
	_, err := h.checker.format.FromHex(value)
	h.faultIf(err != nil, message, "names an object by a malformed id")
}

func (h *headers) checkPerson(value []byte) {
	if message, detail := personFault(value); detail != "" {
		h.faultIf(true, message, "invalid author/committer line - "+detail)
	}
}

func (c *Checker) checkCommit(id object.ID, data []byte) error {
	h := c.readHeaders(id, data)
	value, ok := h.need("tree ", missingTree)
	if !ok {
		return h.err
	}
	h.checkID(value, badTreeSha1)
	for value, ok = h.take("parent "); ok; value, ok = h.take("parent ") {
		h.checkID(value, badParentSha1)
	}
	authors := 0
	for value, ok = h.take("author "); ok; value, ok = h.take("author ") {
		h.checkPerson(value)
		authors++
	}
	h.faultIf(authors == 0, missingAuthor, "lacks the author line")
	h.faultIf(authors > 1, multipleAuthors, "has several author lines")
	if value, ok = h.need("committer ", missingCommitter); ok {
		h.checkPerson(value)
		h.faultIf(bytes.IndexByte(data, 0) >= 0, nulInCommit, "has a NUL byte in its message")
	}
	return h.err
}

func (c *Checker) checkTag(id object.ID, data []byte) error {
	h := c.readHeaders(id, data)
	value, ok := h.need("object ", missingObject)
	if !ok {
		return h.err
	}
	h.checkID(value, badObjectSha1)
	if value, ok = h.need("type ", missingTypeEntry); !ok {
		return h.err
	}
	_, err := object.ParseType(string(value))
	h.faultIf(err != nil, badType, "tags an unknown type of object")
	if value, ok = h.need("tag ", missingTagEntry); !ok {
		return h.err
	}
	if refs.CheckName(refs.Name("refs/tags/"+string(value))) != nil {
		h.faultIf(true, badTagName, fmt.Sprintf("invalid tag name %.100q", string(value)))
	}
	if value, ok = h.need("tagger ", missingTaggerEntry); ok {
		h.checkPerson(value)
	}
	if _, ok = h.take("gpgsig "); !ok {
		_, ok = h.take("gpgsig-sha256 ")
	}
	for ok {
		_, ok = h.take(" ")
	}
	h.faultIf(len(h.rest) > 0, extraHeaderEntry, "has more headers after the tagger")
	return h.err
}

// personFault checks "Name <email> seconds zone". The detail is empty if it is well formed.
func personFault(line []byte) (MessageID, string) {
	open := indexBracket(line)
	switch {
	case open < 0:
		return missingEmail, "missing email"
	case line[open] == '>':
		return badName, "bad name"
	case open == 0:
		return missingNameBeforeEmail, "missing name before email"
	case line[open-1] != ' ':
		return missingSpaceBeforeEmail, "missing space before email"
	}
	line = line[open+1:]
	end := indexBracket(line)
	if end < 0 || line[end] != '>' {
		return badEmail, "bad email"
	}
	date, ok := bytes.CutPrefix(line[end+1:], []byte(" "))
	if !ok {
		return missingSpaceBeforeDate, "missing space before date"
	}
	return dateFault(bytes.TrimLeft(date, " \t"))
}

func indexBracket(text []byte) int {
	for at, c := range text {
		if c == '<' || c == '>' {
			return at
		}
	}
	return -1
}

func dateFault(date []byte) (MessageID, string) {
	const latest = "9223372036854775807"
	digits := countDigits(date)
	zone, spaced := bytes.CutPrefix(date[digits:], []byte(" "))
	switch {
	case digits == 0:
		return badDate, "bad date"
	case date[0] == '0' && (digits > 1 || !spaced):
		return zeroPaddedDate, "zero-padded date"
	case digits > len(latest) || digits == len(latest) && string(date[:digits]) > latest:
		return badDateOverflow, "date is out of range"
	case !spaced:
		return badDate, "bad date"
	case len(zone) != 5 || zone[0] != '+' && zone[0] != '-' || !allDigits(zone[1:]):
		return badTimezone, "bad time zone"
	}
	return 0, ""
}
