package fetch

import (
	"context"
	"strings"

	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

// argumentSource passes each argument of a v2 request to take.
type argumentSource func(take func(Argument) error) error

// handler answers one v2 command.
type handler func(context.Context, *view, argumentSource) error

func (s *session) serveV2(ctx context.Context) error {
	if !s.Stateless {
		if err := s.advertiseCapabilities(); err != nil {
			return s.wrap("advertise the capabilities", err)
		}
	}
	for !s.in.atEOF() {
		s.in.beginRequest()
		s.out.sidebandAll = false
		s.out.packErrors = nil
		first, err := s.in.packet()
		if err != nil || first.Kind == pktline.Flush {
			return err
		}
		// Each command sees the repository as it is by then.
		if err := s.withView(func(v *view) error { return s.runCommand(ctx, v, first) }); err != nil || s.Stateless {
			return err
		}
	}
	return nil
}

// header is the part of a v2 request before its arguments.
type header struct {
	command string
	run     handler
	format  object.Format
}

func (s *session) runCommand(ctx context.Context, v *view, packet pktline.Packet) error {
	ctx, release := throttle.WithScope(ctx)
	defer release()
	var h header
	for packet.Kind == pktline.Data {
		err := s.readHeaderLine(v, &h, packet.Text())
		if err != nil {
			return err
		}
		if packet, err = s.in.packet(); err != nil {
			return err
		}
	}
	switch {
	case packet.Kind == pktline.ResponseEnd:
		return malformed("unexpected response end packet")
	case h.run == nil:
		return malformed("no command requested")
	case h.format != v.Format():
		return refuse("mismatched object format: server %s; client %s", v.Format(), h.format)
	}
	return h.run(ctx, v, func(take func(Argument) error) error {
		if packet.Kind == pktline.Flush {
			return nil
		}
		return s.in.section(h.command, take)
	})
}

func (s *session) readHeaderLine(v *view, h *header, line string) (err error) {
	switch key, value, _ := strings.Cut(line, "="); {
	case key == "command" && h.run != nil:
		return malformed("command %s requested after already requesting command '%s'", quote(value), h.command)
	case key == "command":
		h.command = value
		h.run = s.handlerOf(v, value)
		if h.run == nil {
			return malformed("invalid command %s", quote(value))
		}
	case key == "object-format":
		if h.format, err = object.ParseFormat(value); err != nil {
			return malformed("unknown object format %s", quote(value))
		}
	case key == "agent", key == "server-option", key == "session-id" && v.sessionID:
		// These describe the client, and change no answer.
	case key == "promisor-remote":
		return refuse("this server does not support promisor-remote; set promisor.acceptFromServer to none")
	default:
		return malformed("unknown capability %s", quote(line))
	}
	return nil
}

func (s *session) handlerOf(v *view, command string) handler {
	switch {
	case command == "ls-refs":
		return s.lsRefs
	case command == "fetch":
		return s.fetchV2
	case command == "object-info" && v.objectInfo:
		return s.objectInfo
	case command == "bundle-uri" && v.bundleURIs:
		return s.bundleURI
	}
	return nil
}
