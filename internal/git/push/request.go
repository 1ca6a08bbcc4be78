package push

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
	"packd/internal/git/refs"
)

// maxOptionBytes keeps the options within what an operating system passes to a hook.
const maxOptionBytes = 256 * limits.KiB

const (
	// lineCopies is how often a line's text is held at once: as it is read, and for the gates, the log and the report.
	lineCopies = 4
	// commandMemory is what a command takes beside its text, through to the ref transaction.
	commandMemory = 1344
	// keptLineSize is the room for each of Options.KeepCommands, with its share of a certificate and of shallow lines.
	keptLineSize = 1024
)

var errNotWorthKeeping = errors.New("the request is too long for a caller without write access")

// request is all that a client sends before its pack.
type request struct {
	commands     []gate.Update
	capabilities protocol.Capabilities
	shallow      []object.ID
	certificate  *certificate
	options      []string
}

// requestLimits say what a request may hold.
type requestLimits struct {
	limits.Limits
	pushOptions  bool
	keepCommands int // see Options
}

// ParseCommand reads "<old> <new> <ref>", and the capabilities that may follow a NUL.
// It does not check the ref's name.
func ParseCommand(line []byte, format object.Format) (gate.Update, protocol.Capabilities, error) {
	line, capabilities := cutCapabilities(line)
	oldText, rest, _ := bytes.Cut(line, []byte(" "))
	newText, name, named := bytes.Cut(rest, []byte(" "))
	oldID, oldErr := format.FromHex(oldText)
	newID, newErr := format.FromHex(newText)
	if oldErr != nil || newErr != nil || !named {
		return gate.Update{}, nil, fmt.Errorf("protocol error: expected old/new/ref, got %.200q", line)
	}
	return gate.Update{Ref: refs.Name(name), Old: oldID, New: newID}, capabilities, nil
}

func cutCapabilities(line []byte) ([]byte, protocol.Capabilities) {
	line, list, found := bytes.Cut(line, []byte{0})
	if !found {
		return line, nil
	}
	return line, protocol.ParseCapabilities(string(list))
}

type requestReader struct {
	request
	requestLimits
	ctx     context.Context
	packets *pktline.Reader
	format  object.Format
	memory  *throttle.Reservation // lasts as long as the request
}

// readRequest reads up to the pack. With an error it returns what it had read.
func readRequest(ctx context.Context, in io.Reader, format object.Format, t requestLimits) (*request, error) {
	r := &requestReader{requestLimits: t, ctx: ctx, packets: pktline.NewReader(in), format: format, memory: throttle.NewReservation(ctx)}
	err := r.readCommands()
	if err == nil && len(r.commands) > 0 && t.pushOptions && r.capabilities.Has("push-options") {
		err = r.readOptions()
	}
	return &r.request, err
}

// next returns a packet that carries data, or io.EOF for a flush.
func (r *requestReader) next() (pktline.Packet, error) {
	packet, err := r.packets.Next()
	switch {
	case err != nil:
		return packet, unexpectedEOF(err)
	case limits.Bytes(r.packets.Offset()) > r.RequestSize:
		return packet, limits.Exceeded("request_size", "the request", r.RequestSize)
	case packet.Kind == pktline.Flush:
		return packet, io.EOF
	case packet.Kind != pktline.Data:
		return packet, errors.New("protocol error: a push has no delimiter packets")
	case r.keepCommands > 0 && r.packets.Offset() > int64(r.keepCommands)*keptLineSize:
		return packet, errNotWorthKeeping
	}
	return packet, r.memory.Add(r.ctx, lineCopies*limits.Bytes(len(packet.Data)))
}

// each calls take for the packets before the next flush.
func (r *requestReader) each(take func(pktline.Packet) error) error {
	for {
		packet, err := r.next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = take(packet)
		}
		if err != nil {
			return err
		}
	}
}

func unexpectedEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the remote end hung up unexpectedly")
	}
	return err
}

func (r *requestReader) readCommands() error {
	var signed []byte
	inCertificate := false
	err := r.each(func(packet pktline.Packet) error {
		if inCertificate {
			inCertificate = packet.Text() != "push-cert-end"
			if inCertificate {
				signed = append(signed, packet.Data...)
			}
			return nil
		}
		line, capabilities := cutCapabilities(packet.Line())
		if id, ok := bytes.CutPrefix(line, []byte("shallow ")); ok {
			return r.addShallow(id)
		}
		if err := r.setCapabilities(capabilities); err != nil {
			return err
		}
		if string(line) == "push-cert" {
			inCertificate = true
			return nil
		}
		return r.addCommand(line)
	})
	if err != nil || signed == nil {
		return err
	}
	return r.addCertificate(signed)
}

// setCapabilities takes the capabilities of the first line that has any.
func (r *requestReader) setCapabilities(capabilities protocol.Capabilities) error {
	if r.capabilities != nil || len(capabilities) == 0 {
		return nil
	}
	r.capabilities = capabilities
	name, _ := capabilities.Value("object-format")
	if name = cmp.Or(name, object.SHA1.String()); name != r.format.String() {
		return fmt.Errorf("unsupported object format %.20q: this repository uses %s", name, r.format)
	}
	return nil
}

func (r *requestReader) addShallow(text []byte) error {
	id, err := r.format.FromHex(text)
	if err != nil {
		return fmt.Errorf("protocol error: bad shallow line: %w", err)
	}
	if len(r.shallow) == r.Haves {
		return limits.Exceeded("haves", "the number of shallow commits", r.Haves)
	}
	r.shallow = append(r.shallow, id)
	return nil
}

func (r *requestReader) addCommand(line []byte) error {
	if len(r.commands) == r.Commands {
		return limits.Exceeded("commands", "the number of refs in the push", r.Commands)
	}
	if r.keepCommands > 0 && len(r.commands) == r.keepCommands {
		return errNotWorthKeeping
	}
	update, _, err := ParseCommand(line, r.format)
	if err != nil {
		return err
	}
	r.commands = append(r.commands, update)
	return r.memory.Add(r.ctx, commandMemory)
}

func (r *requestReader) addCertificate(text []byte) (err error) {
	if len(r.commands) > 0 {
		return errors.New("protocol error: got both a push certificate and unsigned commands")
	}
	if r.certificate, err = parseCertificate(text); err != nil {
		return err
	}
	for line := range bytes.Lines(r.certificate.commands) {
		if err := r.addCommand(bytes.TrimSuffix(line, []byte("\n"))); err != nil {
			return err
		}
	}
	return nil
}

func (r *requestReader) readOptions() error {
	r.options = []string{}
	start := r.packets.Offset()
	return r.each(func(packet pktline.Packet) error {
		switch {
		case len(r.options) == r.PushOptions:
			return limits.Exceeded("push_options", "the number of push options", r.PushOptions)
		case limits.Bytes(r.packets.Offset()-start) > maxOptionBytes:
			return limits.Exceeded("push_options", "the text of the push options", maxOptionBytes)
		case bytes.ContainsAny(packet.Line(), "\x00\n"):
			return errors.New("protocol error: a push option holds a NUL or a line feed")
		}
		r.options = append(r.options, packet.Text())
		return nil
	})
}
