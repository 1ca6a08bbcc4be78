package trace

import (
	"errors"
	"io"
	"sort"

	"packd/internal/git/pktline"
)

// bandHeader is a side-band packet's length and channel.
const bandHeader = pktline.HeaderSize + 1

// isSideband relies on no line of the protocol beginning with such a byte.
func isSideband(packet pktline.Packet) bool {
	return len(packet.Data) > 0 && packet.Data[0] >= byte(pktline.BandData) && packet.Data[0] <= byte(pktline.BandError)
}

// isSidebandLine reports whether a packet comes before the pack in an answer under sideband-all.
func (d *decoder) isSidebandLine(packet pktline.Packet) bool {
	if _, opens := sections[packet.Text()[1:]]; opens && d.state.list == noList {
		d.state.sidebandAll = true
	}
	return d.state.sidebandAll && d.state.list != inPack && packet.Data[0] == byte(pktline.BandData) && len(packet.Data) > 1
}

// sideBand explains side-band packets from first up to their flush packet, and what band 1 carries.
func (d *decoder) sideBand(first pktline.Packet) error {
	d.from = Server
	d.band = &bandReader{decoder: d}
	d.band.take(first)
	if len(d.band.data) == 0 {
		return nil // a message on its own; under sideband-all, lines may follow
	}
	carried := newStream(d.band, true)
	d.state.open, d.state.packExpected = "", false
	var err error
	if d.state.list == inArchive {
		err = d.archive(carried)
	} else {
		err = d.run(carried)
	}
	if err != nil && d.band.err == nil {
		// The packets are valid though their payload is not, and a later one may carry the error message.
		if _, err = io.Copy(io.Discard, d.band); err == nil {
			d.state = state{}
		}
	}
	return err
}

func (d *decoder) archive(s *stream) error {
	length, err := io.Copy(io.Discard, s)
	d.emitSpan(s, length, Record{Kind: KindData, Text: size(length), Meaning: "the archive"})
	d.state = state{}
	return err
}

// bandReader reads band 1 out of the body's packets, and explains each packet as it goes by.
type bandReader struct {
	*decoder
	data    []byte
	err     error
	carried int64
	starts  []bandStart
}

// bandStart is where a packet's payload begins, in the band and in the body.
type bandStart struct{ band, body int64 }

func (b *bandReader) Read(buf []byte) (int, error) {
	for len(b.data) == 0 && b.err == nil {
		b.err = b.advance()
	}
	if len(b.data) == 0 {
		return 0, b.err
	}
	n := copy(buf, b.data)
	b.data = b.data[n:]
	return n, nil
}

func (b *bandReader) advance() error {
	if _, err := b.body.Peek(1); errors.Is(err, io.EOF) {
		return b.stop(b.body, b.body.offset, errors.New("the data ends in the side-band, with no flush packet"))
	}
	packet, err := b.next(b.body)
	switch {
	case err != nil:
		return err
	case packet.Kind == pktline.Flush:
		b.emitSpan(b.body, pktline.HeaderSize, Record{Kind: KindFlush, Text: "0000", Meaning: "flush: end of the side-band"})
		return io.EOF
	case !isSideband(packet):
		return b.stop(b.body, b.body.offset, errors.New("expected a packet on side-band 1, 2 or 3"))
	}
	b.take(packet)
	return nil
}

func (b *bandReader) take(packet pktline.Packet) {
	band := pktline.Band(packet.Data[0])
	payload := packet.Data[1:]
	record := Record{Kind: KindPacket, Band: int(band), Text: string(payload)}
	switch {
	case band == pktline.BandProgress:
		record.Meaning = "progress, or a message for the user"
		if b.carried == 0 && b.state.open == "" {
			b.state.open = "the side-band"
		}
	case band == pktline.BandError:
		record.Meaning = "fatal error: the server gives up"
		b.state.open, b.state.packExpected = "", false
	case len(payload) == 0:
		record.Meaning = "keepalive"
	default:
		record.Text = ""
		record.Meaning = size(int64(len(payload))) + " of data"
		b.starts = append(b.starts, bandStart{band: b.carried, body: b.body.offset + bandHeader})
		b.data = payload
		b.carried = b.carried + int64(len(payload))
	}
	b.emitSpan(b.body, int64(bandHeader+len(payload)), record)
}

// bodyOffset finds a byte of the band in the body.
func (b *bandReader) bodyOffset(offset int64) int64 {
	start := b.starts[sort.Search(len(b.starts), func(i int) bool { return b.starts[i].band > offset })-1]
	return start.body + offset - start.band
}
