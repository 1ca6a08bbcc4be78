package fetch

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

// input reads a client's packets, within the limits.
type input struct {
	source  *bufio.Reader
	packets *pktline.Reader
	format  object.Format
	limits  limits.Limits

	start        int64 // the offset of the request being read
	wants, haves int   // lines in that request
}

func newInput(source io.Reader, format object.Format, bounds limits.Limits) *input {
	buffered := bufio.NewReader(&stickyErrorReader{source: source})
	return &input{source: buffered, packets: pktline.NewReader(buffered), format: format, limits: bounds}
}

// beginRequest resets the counts that the limits apply to.
func (in *input) beginRequest() {
	in.start = in.packets.Offset()
	in.wants = 0
	in.haves = 0
}

// atEOF waits for the client, and reports whether it has closed its side.
func (in *input) atEOF() bool {
	_, err := in.source.Peek(1)
	return errors.Is(err, io.EOF)
}

// wouldBlock reports whether the next read would wait for the client.
func (in *input) wouldBlock() bool { return in.source.Buffered() == 0 }

// drain reads what is left of a request, so that a client that is still writing gets to read the answer.
func (in *input) drain() {
	_, _ = io.CopyN(io.Discard, in.source, int64(in.limits.RequestSize)-in.packets.Offset())
}

func (in *input) packet() (pktline.Packet, error) {
	packet, err := in.packets.Next()
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return packet, malformed("the remote end hung up unexpectedly")
	case errors.Is(err, pktline.ErrMalformed):
		return packet, malformed("%v", err)
	case err != nil:
		return packet, clientError{fmt.Errorf("cannot read the request: %w", err)}
	case limits.Bytes(in.packets.Offset()-in.start) > in.limits.RequestSize:
		return packet, exceeded("request_size", "the request", in.limits.RequestSize)
	case bytes.HasPrefix(packet.Data, []byte("ERR ")):
		return packet, malformed("remote error: %s", printable(packet.Text()[len("ERR "):]))
	}
	return packet, nil
}

// argument returns the next line of a section, or false at the flush packet that ends it.
func (in *input) argument(section string) (arg Argument, line []byte, ok bool, err error) {
	packet, err := in.packet()
	switch {
	case err != nil || packet.Kind == pktline.Flush:
		return arg, nil, false, err
	case packet.Kind != pktline.Data:
		return arg, nil, false, malformed("expected flush after %s arguments", section)
	}
	if arg, err = ParseArgument(in.format, packet.Line()); err == nil {
		err = in.count(arg.Keyword)
	}
	return arg, packet.Line(), err == nil, err
}

// errUnexpected is returned by the callback of input.section to reject a line.
var errUnexpected = errors.New("unexpected line")

// section passes each line up to the next flush packet to take.
func (in *input) section(name string, take func(Argument) error) error {
	for {
		arg, line, ok, err := in.argument(name)
		if !ok {
			return err
		}
		if err := take(arg); errors.Is(err, errUnexpected) {
			return unexpectedLine(line)
		} else if err != nil {
			return err
		}
	}
}

func (in *input) count(keyword Keyword) error {
	switch keyword {
	case Want, WantRef, DeepenNot, OID:
		in.wants++
		if in.wants > in.limits.Wants {
			return exceeded("wants", "the number of wanted objects", in.limits.Wants)
		}
	case Have, Shallow:
		in.haves++
		if in.haves > in.limits.Haves {
			return exceeded("haves", "the number of have and shallow lines", in.limits.Haves)
		}
	}
	return nil
}

// stickyErrorReader repeats its first error, so that a client that has timed out is not waited for again.
type stickyErrorReader struct {
	source io.Reader
	err    error
}

func (r *stickyErrorReader) Read(buf []byte) (n int, err error) {
	if r.err == nil {
		n, r.err = r.source.Read(buf)
	}
	return n, r.err
}
