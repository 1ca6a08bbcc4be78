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

// Explain prints a saved body, which may be gzipped, a hex dump, or both.
// If the body breaks the protocol, the error is a *Fault.
func Explain(printer *Printer, saved *io.SectionReader) error {
	body, err := decodeHexDump(saved)
	if err != nil {
		return err
	}
	if body.Size() == 0 {
		return errors.New("there is nothing to decode: it is empty")
	}
	magic := make([]byte, len(gzipMagic))
	_, _ = body.ReadAt(magic, 0) // decoding reports the same error
	zipped := bytes.Equal(magic, gzipMagic)
	open := func() io.Reader {
		if zipped {
			return gunzip(io.NewSectionReader(body, 0, body.Size()))
		}
		return io.NewSectionReader(body, 0, body.Size())
	}

	d := &decoder{print: printer.print, formatGuess: guessFormat(open)}
	var inflated atomic.Int64
	fault := d.decode(iocount.NewReader(open(), &inflated))
	if zipped {
		printer.print(gzipNote(d.from, body.Size(), inflated.Load()))
	}
	if err := printer.flush(); err != nil {
		return fmt.Errorf("print the trace: %w", err)
	}
	if fault == nil {
		return nil
	}
	return fault
}

// guessFormat finds the object format by trial, for an answer that is only a pack and never names it.
func guessFormat(open func() io.Reader) formatGuess {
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
