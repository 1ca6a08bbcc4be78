package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"packd/internal/base/iocount"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

// Fault is the first place where a body breaks the protocol.
type Fault struct {
	Offset int64 // in the body, once any gzip is undone
	Cause  error
}

func (f *Fault) Error() string {
	return fmt.Sprintf("at offset %d (%#x): %v", f.Offset, f.Offset, f.Cause)
}

// Unwrap returns the cause.
func (f *Fault) Unwrap() error { return f.Cause }

// formatGuess is the object format of a conversation. The request may decide it for the response.
type formatGuess struct {
	format object.Format
	known  bool // it was named, or an id was seen
}

// decoder explains one body.
type decoder struct {
	print       func(Record)
	from        Side
	formatGuess formatGuess
	state       state
	fault       *Fault

	body *stream
	band *bandReader // what side-band 1 carries, once it has begun
}

// stream is a run of packets that may end in a pack: a body, or its side-band 1.
type stream struct {
	*bufio.Reader
	packets *pktline.Reader
	offset  int64 // of the next byte that no record covers
	nested  bool
}

func newStream(source io.Reader, nested bool) *stream {
	buffered := bufio.NewReader(source)
	return &stream{Reader: buffered, packets: pktline.NewReader(buffered), nested: nested}
}

// errStopped ends decoding at a fault that has been reported.
var errStopped = errors.New("decoding stopped")

// decode explains source to its end, and returns the first fault.
func (d *decoder) decode(source io.Reader) *Fault {
	var total atomic.Int64
	d.body = newStream(iocount.NewReader(source, &total), false)
	if err := d.run(d.body); err != nil {
		_, _ = io.Copy(io.Discard, d.body) // a failed read has been reported, or comes after the fault
		if rest := total.Load() - d.body.offset; rest > 0 {
			d.emitSpan(d.body, rest, Record{Kind: KindData, Text: size(rest), Meaning: "not decoded, because of the error"})
		}
	}
	return d.fault
}

func (d *decoder) run(s *stream) error {
	for {
		head, err := s.Peek(pktline.HeaderSize)
		switch {
		case len(head) == 0 && errors.Is(err, io.EOF):
			return d.checkEnd(s)
		case string(head) == "PACK":
			err = d.pack(s)
		case s.nested && d.state.list == inPack || !s.nested && d.state.packExpected && len(head) > 0:
			return d.stop(s, s.offset, fmt.Errorf("expected a pack, which begins with \"PACK\", not %q", head))
		case err != nil:
			return d.stop(s, s.offset, describeEOF(err, "a packet's length"))
		default:
			err = d.packet(s)
		}
		if err != nil {
			return err
		}
	}
}

func (d *decoder) checkEnd(s *stream) error {
	switch {
	case d.state.open != "":
		return d.stop(s, s.offset, fmt.Errorf("the data ends in %s, with no flush packet", d.state.open))
	case d.state.packExpected:
		return d.stop(s, s.offset, errors.New("the data ends where the pack should begin"))
	}
	return nil
}

// packet explains the next packet and, if it opens side-band 1, all that the band carries.
func (d *decoder) packet(s *stream) error {
	packet, err := d.next(s)
	if err != nil {
		return err
	}
	if !s.nested && isSideband(packet) && !d.isSidebandLine(packet) {
		return d.sideBand(packet)
	}
	d.explain(s, packet)
	return nil
}

func (d *decoder) next(s *stream) (pktline.Packet, error) {
	header, _ := s.Peek(pktline.HeaderSize) // Next returns the same error
	what := fmt.Sprintf("a packet of length %s", header)
	if len(header) < pktline.HeaderSize {
		what = "a packet's length"
	}
	packet, err := s.packets.Next()
	if err != nil {
		return packet, d.stop(s, s.offset, describeEOF(err, what))
	}
	return packet, nil
}

func describeEOF(err error, what string) error {
	if !errors.Is(err, errStopped) && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)) {
		return fmt.Errorf("the data ends inside %s", what)
	}
	return err
}

// emitSpan prints the record of a stream's next bytes.
func (d *decoder) emitSpan(s *stream, length int64, record Record) {
	record.Offset = new(s.offset)
	record.Length = length
	record.Nested = s.nested
	s.offset += length
	d.emit(record)
}

func (d *decoder) emit(record Record) {
	record.From = d.from
	d.print(record)
}

// reportFault reports a fault at an offset of a stream.
func (d *decoder) reportFault(s *stream, offset int64, cause error) {
	if s.nested {
		offset = d.band.bodyOffset(offset)
	}
	fault := &Fault{Offset: offset, Cause: cause}
	d.emit(Record{Kind: KindError, Offset: &offset, Meaning: fault.Error()})
	if d.fault == nil {
		d.fault = fault
	}
}

// stop reports a fault after which nothing more can be understood.
func (d *decoder) stop(s *stream, offset int64, cause error) error {
	if !errors.Is(cause, errStopped) {
		d.reportFault(s, offset, cause)
	}
	return errStopped
}

func size(bytes int64) string { return count(bytes, "byte", "bytes") }

func count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
