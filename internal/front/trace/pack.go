package trace

import (
	"bytes"
	"errors"
	"fmt"
	"hash"
	"io"

	"packd/internal/git/pack"
)

// pack explains a pack, which is the last thing in its stream.
func (d *decoder) pack(s *stream) error {
	source := &packSource{source: s, sum: d.formatGuess.format.NewChecksum()}
	scanner := pack.NewScanner(source, d.formatGuess.format)
	source.scanned = scanner.Offset
	header, err := scanner.Header()
	if err != nil {
		return d.stop(s, s.offset, describeEOF(err, "the pack's header"))
	}
	d.emitSpan(s, pack.HeaderSize, Record{
		Kind:    KindPackHeader,
		Text:    fmt.Sprintf("PACK version %d, %s", header.Version, count(int64(header.Count), "object", "objects")),
		Meaning: "pack header, 12 bytes",
	})
	for number := range int64(header.Count) {
		entry, objectSize, err := scanner.Next()
		if err != nil {
			return d.stop(s, s.offset, fmt.Errorf("pack entry %d of %d: %w", number+1, header.Count, describeEOF(err, "it")))
		}
		stored := scanner.Offset() - entry.Offset
		d.emitSpan(s, stored, entryRecord(number+1, &entry, objectSize, stored))
	}
	if err := d.checksum(s, scanner, source.finish()); err != nil {
		return err
	}
	d.state = state{}
	if len(scanner.Rest()) == 0 {
		if _, err := s.Peek(1); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return d.stop(s, s.offset, err)
		}
	}
	return d.stop(s, s.offset, errors.New("data follows the pack's checksum"))
}

func entryRecord(number int64, entry *pack.Entry, objectSize, stored int64) Record {
	record := Record{
		Kind:    KindPackEntry,
		Text:    fmt.Sprintf("entry %d: %s, %s", number, entry.Kind, size(entry.Size)),
		Meaning: fmt.Sprintf("%s at pack offset %d", size(stored), entry.Offset),
	}
	switch entry.Kind {
	case pack.OffsetDelta:
		record.Meaning += fmt.Sprintf("; makes %s from the entry at %d", size(objectSize), entry.BaseOffset)
	case pack.RefDelta:
		record.Meaning += fmt.Sprintf("; makes %s from %s", size(objectSize), entry.BaseID)
		record.ID = &entry.BaseID
	}
	return record
}

func (d *decoder) checksum(s *stream, scanner *pack.Scanner, computed []byte) error {
	stored, err := scanner.Checksum()
	if err != nil {
		return d.stop(s, s.offset, describeEOF(err, "the pack's checksum"))
	}
	at := s.offset
	verdict := "correct"
	if !bytes.Equal(stored, computed) {
		verdict = "wrong"
	}
	d.emitSpan(s, int64(len(stored)), Record{
		Kind:    KindPackChecksum,
		Text:    fmt.Sprintf("checksum %x", stored),
		Meaning: fmt.Sprintf("%s of the pack, %s: %s", d.formatGuess.format, size(int64(len(stored))), verdict),
	})
	if !bytes.Equal(stored, computed) {
		d.reportFault(s, at, fmt.Errorf("the pack's checksum is wrong: its bytes give %x", computed))
	}
	return nil
}

// packSource hashes a pack as it is scanned. The scanner reads ahead, so bytes are buffered until it has used them.
type packSource struct {
	source   io.Reader
	scanned  func() int64
	sum      hash.Hash
	waiting  bytes.Buffer
	hashed   int64
	finished bool
}

func (p *packSource) Read(buf []byte) (int, error) {
	if !p.finished {
		p.hashScanned()
	}
	n, err := p.source.Read(buf)
	p.waiting.Write(buf[:n])
	return n, err
}

func (p *packSource) hashScanned() {
	scanned := p.waiting.Next(int(p.scanned() - p.hashed))
	p.sum.Write(scanned)
	p.hashed += int64(len(scanned))
}

// finish returns the hash of all that has been scanned.
func (p *packSource) finish() []byte {
	p.hashScanned()
	p.finished = true
	return p.sum.Sum(nil)
}
