package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"packd/internal/base/iocount"
	"packd/internal/git/object"
)

var gzipMagic = []byte{0x1f, 0x8b}

// opener reads a body from its start, as often as it is called.
type opener func() io.Reader

// Explain prints a saved body or saved HTTP messages. The body may be gzipped, and all of it a hex dump.
// If a body breaks the protocol, the error is a *Fault.
func Explain(printer *Printer, saved *io.SectionReader) error {
	data, err := decodeHexDump(saved)
	switch {
	case err != nil:
		return err
	case data.Size() == 0:
		return errors.New("there is nothing to decode: it is empty")
	case isMessage(data):
		err = explainMessages(printer, data)
	default:
		err = explainBody(printer, "", func() io.Reader { return after(data, 0) })
	}
	if err := printer.flush(); err != nil {
		return fmt.Errorf("print the trace: %w", err)
	}
	return err
}

func explainBody(printer *Printer, from Side, body opener) error {
	zipped := isGzipped(body)
	var sent, inflated atomic.Int64
	source := body()
	if zipped {
		source = gunzip(iocount.NewReader(source, &sent))
	}
	d := &decoder{print: printer.print, from: from, formatGuess: guessFormat(inflate(body))}
	fault := d.decode(iocount.NewReader(source, &inflated))
	if zipped {
		printer.print(gzipNote(d.from, sent.Load(), inflated.Load()))
	}
	if fault == nil {
		return nil
	}
	return fault
}

func isGzipped(body opener) bool {
	magic := make([]byte, len(gzipMagic))
	_, _ = io.ReadFull(body(), magic) // decoding reports the same error
	return bytes.Equal(magic, gzipMagic)
}

// inflate undoes gzip, if the body has it.
func inflate(body opener) opener {
	if !isGzipped(body) {
		return body
	}
	return func() io.Reader { return gunzip(body()) }
}

// isProtocol reports whether a body is whole packets or a pack, whatever its headers call it.
func isProtocol(body opener) bool {
	open := inflate(body)
	d := &decoder{print: func(Record) {}, formatGuess: guessFormat(open)}
	return d.decode(open()) == nil
}

// guessFormat finds the object format by trial, for an answer that is only a pack and never names it.
func guessFormat(open opener) formatGuess {
	var faults [2]*Fault
	for _, format := range []object.Format{object.SHA1, object.SHA256} {
		d := &decoder{print: func(Record) {}, formatGuess: formatGuess{format: format}}
		source := open()
		faults[format] = d.decode(readerFunc(func(buf []byte) (int, error) {
			if d.formatGuess.known {
				return 0, io.EOF
			}
			return source.Read(buf)
		}))
		if faults[format] == nil || d.formatGuess.known {
			return formatGuess{format: d.formatGuess.format}
		}
	}
	// Both fail, so take the one that gets further.
	if faults[object.SHA1].Offset < faults[object.SHA256].Offset {
		return formatGuess{format: object.SHA256}
	}
	return formatGuess{}
}
