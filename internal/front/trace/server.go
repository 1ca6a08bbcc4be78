package trace

import (
	"cmp"
	"errors"
	"strconv"
	"strings"

	"packd/internal/git/protocol"
	"packd/internal/git/refs"
)

// readAnswer takes the lines of a fetch's answer, and those of the smaller commands.
func (d *decoder) readAnswer(line string, r *parsedLine) error {
	word, rest, _ := strings.Cut(line, " ")
	switch meaning, isSection := sections[line]; {
	case isSection:
		d.enter(Server, inSection, "the answer")
		d.state.section = line
		if line == "packfile" {
			d.state.list = inPack
		}
		r.Meaning = "section: " + meaning
	case line == "NAK":
		r.Meaning = "nothing more was found in common"
	case line == "ready":
		r.Meaning = "enough is in common, so the pack follows"
	case line == "ACK":
		d.enter(Server, inArchive, "the acknowledgment")
		r.Meaning = "the archive request is taken"
	case word == "NACK":
		r.Meaning = "the archive request is refused"
	case word == "ACK":
		hex, status, _ := strings.Cut(rest, " ")
		if r.ID, _ = d.parseID(hex); r.ID == nil || acknowledgments[status] == "" {
			return errors.New("invalid ACK line")
		}
		r.Meaning = acknowledgments[status]
	case word == "unshallow":
		if r.ID, _ = d.parseID(rest); r.ID == nil {
			return errors.New("invalid unshallow line")
		}
		r.Meaning = "this commit is no longer shallow: its parents are sent"
		d.state.open = cmp.Or(d.state.open, "the shallow list")
	case line == "size":
		d.enter(Server, inSection, "the sizes")
		d.state.section = line
		r.Meaning = "object-info: each id is followed by its object's size"
	case strings.HasPrefix(line, "bundle."):
		d.enter(Server, noList, "the bundle list")
		r.Text = hideQuery(r.Text)
		r.Meaning = "bundle-uri: about bundles to download before fetching"
	default:
		return errUnknownLine
	}
	d.from = Server
	return nil
}

// readReport takes the lines of a push's report.
func (d *decoder) readReport(line string, r *parsedLine) error {
	word, rest, _ := strings.Cut(line, " ")
	name, detail, _ := strings.Cut(rest, " ")
	switch {
	case line == "unpack ok":
		r.Meaning = "report: the pack was read"
	case word == "unpack":
		r.Meaning = "report: the pack was refused: " + rest
	case word == "ok":
		r.Ref, r.Meaning = refs.Name(name), "report: "+name+" was accepted"
	case word == "ng":
		r.Ref, r.Meaning = refs.Name(name), "report: "+name+" was refused: "+detail
	case word == "option" && reportOptions[name] != "":
		r.Meaning = "report: " + reportOptions[name]
	default:
		return errUnknownLine
	}
	d.enter(Server, noList, "the report")
	return nil
}

// readRef takes the lines that begin with an id: refs in all their forms, sizes and pack URIs.
func (d *decoder) readRef(line string, r *parsedLine) error {
	line, list, _ := strings.Cut(line, "\x00")
	hex, rest, _ := strings.Cut(line, " ")
	if r.ID, _ = d.parseID(hex); r.ID == nil && hex != "unborn" {
		if d.state.list == inRefs && !strings.HasPrefix(line, "shallow ") || d.state.list == inCommands {
			return errors.New("expected an object id at the start of the line")
		}
		return errUnknownLine
	}
	switch d.state.section {
	case "size":
		r.Meaning = "the server has no such object"
		if bytes, err := strconv.ParseInt(rest, 10, 64); err == nil {
			r.Meaning = "an object of " + size(bytes)
		}
		return nil
	case "packfile-uris":
		r.Text = hideQuery(r.Text)
		r.Meaning = "the checksum and the address of a pack to download"
		return nil
	case "":
		d.enter(Server, inRefs, "the refs")
	}
	words := strings.Split(rest, " ")
	r.Ref = refs.Name(words[0])
	r.capabilities = protocol.ParseCapabilities(list)
	if r.Ref == "" {
		return errUnknownLine
	}
	r.Meaning = describeRef(words[0], words[1:], r.ID == nil)
	return nil
}

func describeRef(name string, attributes []string, unborn bool) string {
	meaning := "ref " + name
	switch tag, peeled := strings.CutSuffix(name, "^{}"); {
	case name == "capabilities^{}":
		return "there are no refs; this line only carries the capabilities"
	case name == ".have":
		return "an object that the server has under no ref of its own"
	case peeled:
		return "what the tag " + tag + " leads to"
	case unborn:
		meaning += ", with no commit yet"
	}
	for _, attribute := range attributes {
		switch key, value, _ := strings.Cut(attribute, ":"); key {
		case "symref-target":
			meaning += ", which points to " + value
		case "peeled":
			meaning += ", a tag of " + value
		}
	}
	return meaning
}
