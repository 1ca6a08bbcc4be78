package trace

import (
	"errors"
	"strings"

	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
)

// list is a run of lines whose meaning depends on what opened it.
type list uint8

const (
	noList         list = iota
	inCapabilities      // the v2 advertisement
	inHeader            // a v2 request, before its arguments
	inArguments
	inRefs // the v0 advertisement
	inSection
	inPack
	inCommands
	inCertificate
	inOptions
	inArchive
)

// state is where in the protocol a decoder is.
type state struct {
	list    list
	open    string // what a flush packet must yet end, if anything
	section string // of a v2 answer

	sidebandAll  bool
	hasOptions   bool // push options follow the commands
	needsPack    bool // some command does not delete
	packExpected bool // a bare pack must come next
	inSignature  bool
	inBody       bool // of a certificate, past its header
}

// parsedLine is what a line was understood as.
type parsedLine struct {
	Record
	capabilities protocol.Capabilities
}

// errUnknownLine means that a read method does not know a line, so the next one is tried.
var errUnknownLine = errors.New("unknown line")

// explain prints a packet that is not side-band data, and the capabilities in it.
func (d *decoder) explain(s *stream, packet pktline.Packet) {
	if packet.Kind != pktline.Data {
		d.emitSpan(s, pktline.HeaderSize, d.special(packet.Kind))
		return
	}
	at := s.offset
	length := int64(pktline.HeaderSize + len(packet.Data))
	band := 0
	if d.state.sidebandAll && isSideband(packet) {
		band = int(packet.Data[0])
		packet.Data = packet.Data[1:]
	}
	r := parsedLine{Record: Record{Kind: KindPacket, Band: band, Text: string(packet.Data)}}
	err := d.read(packet.Text(), &r)
	if errors.Is(err, errUnknownLine) {
		r.Meaning = "a line that is unknown to packd"
		err = nil // it may be an extension
	}
	d.emitSpan(s, length, r.Record)
	for _, word := range r.capabilities {
		d.emit(Record{Kind: KindCapability, Nested: s.nested, Text: word, Meaning: d.capability(word)})
	}
	if err != nil {
		d.reportFault(s, at, err)
	}
}

func (d *decoder) read(line string, r *parsedLine) error {
	if message, found := strings.CutPrefix(line, "ERR "); found {
		r.Meaning = "error, which ends the conversation: " + message
		d.state = state{}
		return nil
	}
	switch d.state.list {
	case inCapabilities, inHeader:
		d.readCapability(line, r)
		return nil
	case inArguments:
		return d.readArgument(line, r)
	case inCertificate:
		return d.readCertificate(line, r)
	case inOptions:
		r.Meaning = "push option"
		return nil
	}
	for _, reader := range []func(string, *parsedLine) error{d.readOpening, d.readCommand, d.readAnswer, d.readReport, d.readRef, d.readRequestV0} {
		if err := reader(line, r); !errors.Is(err, errUnknownLine) {
			return err
		}
	}
	return errUnknownLine
}

// special explains a flush, delimiter or response-end packet, and moves on.
func (d *decoder) special(kind pktline.Kind) Record {
	was := d.state
	switch {
	case kind == pktline.ResponseEnd:
		return Record{Kind: KindResponseEnd, Text: "0002", Meaning: "end of the response"}
	case kind == pktline.Delim && was.list == inHeader:
		d.state.list = inArguments
		return Record{Kind: KindDelim, Text: "0001", Meaning: "delimiter: the command's arguments follow"}
	case kind == pktline.Delim:
		d.state.section = ""
		return Record{Kind: KindDelim, Text: "0001", Meaning: "delimiter: another section follows"}
	}
	record := Record{Kind: KindFlush, Text: "0000", Meaning: "flush"}
	switch {
	case was.open != "":
		record.Meaning = "flush: end of " + was.open
	case d.body.offset == 0 && d.from == Client:
		record.Meaning = "flush: asks for nothing, as in Git's probe before a large request"
	}
	d.state = state{}
	switch {
	case was.list == inCommands && was.hasOptions:
		d.state = state{list: inOptions, open: "the push options", needsPack: was.needsPack}
	case was.list == inCommands || was.list == inOptions:
		d.state.packExpected = was.needsPack
	case was.list == inArchive && was.open != "":
		d.state.list = inArchive
	}
	return record
}

// enter notes that a side is in the middle of something that a flush packet ends.
func (d *decoder) enter(from Side, l list, what string) {
	d.from = from
	d.state.list = l
	d.state.open = what
}

// readOpening takes the lines that begin a conversation.
func (d *decoder) readOpening(line string, r *parsedLine) error {
	switch word, rest, _ := strings.Cut(line, " "); {
	case strings.HasPrefix(line, "# service="):
		d.enter(Server, noList, "the announcement")
		r.Meaning = "smart HTTP: names the service that answers"
	case line == protocol.V2.Line():
		d.enter(Server, inCapabilities, "the capabilities")
		r.Meaning = "protocol v2: capabilities follow, and refs only on request"
	case line == protocol.V1.Line():
		d.enter(Server, inRefs, "the refs")
		r.Meaning = "protocol v1, which goes on as v0 does"
	case opensRequestV2(word):
		d.enter(Client, inHeader, "the request")
		d.readCapability(line, r)
	case word == "argument":
		d.enter(Client, noList, "the arguments")
		r.Meaning = "argument for git archive"
	case strings.HasPrefix(word, "git-") && strings.Contains(rest, "\x00"):
		d.from = Client
		r.Meaning = "git:// request: the service, the path, the host and any parameters"
	default:
		return errUnknownLine
	}
	return nil
}

func opensRequestV2(word string) bool {
	switch key, _, _ := strings.Cut(word, "="); key {
	case "command", "agent", "object-format", "server-option", "session-id":
		return true
	}
	return false
}

// readCapability takes a line of a v2 advertisement or of a v2 request's header.
func (d *decoder) readCapability(line string, r *parsedLine) {
	r.Meaning = d.capability(line)
	if features, found := strings.CutPrefix(line, "fetch="); found {
		r.capabilities = protocol.ParseCapabilities(features)
	}
}

// capability explains a capability, and learns the object format from it.
func (d *decoder) capability(word string) string {
	name, value, _ := strings.Cut(word, "=")
	if format, err := object.ParseFormat(value); name == "object-format" && err == nil && d.from == Client {
		d.formatGuess = formatGuess{format: format, known: true}
	}
	if meaning, found := commands[value]; name == "command" && found {
		return "command: " + meaning
	}
	if meaning, found := commands[name]; found {
		return "offers the command to " + meaning
	}
	if meaning, found := capabilities[name]; found {
		return meaning
	}
	return "a capability that packd does not know"
}

// parseID reads an id of either format, and learns the format from it.
func (d *decoder) parseID(text string) (*object.ID, bool) {
	id, err := object.ParseID(text)
	if err != nil {
		return nil, false
	}
	d.formatGuess = formatGuess{format: id.Format(), known: true}
	return &id, true
}
