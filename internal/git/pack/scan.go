package pack

import (
	"bufio"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"packd/internal/base/iocount"
	"packd/internal/git/delta"
	"packd/internal/git/object"
)

const scanBuffer = 64 << 10

// Scanner steps through a pack as it arrives. It never waits for bytes beyond the pack's end.
// A stream that ends early gives io.ErrUnexpectedEOF.
type Scanner struct {
	format  object.Format
	taken   atomic.Int64 // bytes read from the source
	in      *bufio.Reader
	z       inflater
	discard []byte
}

// sourceReader marks each error as a sourceError. An end of file is always unexpected.
type sourceReader struct{ source io.Reader }

func (r sourceReader) Read(buf []byte) (int, error) {
	n, err := r.source.Read(buf)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		err = sourceError{err}
	}
	return n, err
}

// NewScanner returns a Scanner. Call Header, then Next for each entry, then Checksum.
func NewScanner(source io.Reader, format object.Format) *Scanner {
	s := scanners.Get().(*Scanner)
	s.format = format
	s.taken.Store(0)
	s.in.Reset(sourceReader{iocount.NewReader(source, &s.taken)})
	return s
}

var scanners = sync.Pool{New: func() any {
	return &Scanner{in: bufio.NewReaderSize(nil, scanBuffer), discard: make([]byte, 16<<10)}
}}

// release gives the Scanner's buffers to the next one.
func (s *Scanner) release() {
	s.in.Reset(nil)
	scanners.Put(s)
}

// Offset is the number of bytes of the pack that have been scanned.
func (s *Scanner) Offset() int64 { return s.taken.Load() - int64(s.in.Buffered()) }

// Rest returns what was taken from the source beyond Offset.
func (s *Scanner) Rest() []byte {
	rest, _ := s.in.Peek(s.in.Buffered()) // buffered bytes cannot fail
	return rest
}

// Header reads the start of the pack.
func (s *Scanner) Header() (Header, error) {
	var data [HeaderSize]byte
	if _, err := io.ReadFull(s.in, data[:]); err != nil {
		return Header{}, err
	}
	return parseHeader(data[:])
}

// Next reads one entry, checks that its data inflates to its size, and returns with it the size of
// the object that it yields.
func (s *Scanner) Next() (entry Entry, objectSize int64, err error) {
	if entry, err = s.entryHeader(); err != nil {
		return entry, 0, err
	}
	objectSize, err = s.entryData(&entry, nil)
	return entry, objectSize, err
}

// entryData inflates an entry into data, which has its size or else is nil.
func (s *Scanner) entryData(entry *Entry, data []byte) (objectSize int64, err error) {
	if err := s.z.start(s.in, entry.Size); err != nil {
		return 0, err
	}
	head := data
	if data == nil {
		head = s.discard[:min(entry.Size, int64(len(s.discard)))]
	}
	if _, err := io.ReadFull(&s.z, head); err != nil {
		return 0, err
	}
	objectSize = entry.Size
	if entry.Kind.IsDelta() {
		d, err := delta.Parse(head)
		if err != nil {
			return 0, corrupt("%v", err)
		}
		objectSize = d.ResultSize
	}
	for err == nil {
		_, err = s.z.Read(s.discard)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return objectSize, err
}

func (s *Scanner) entryHeader() (Entry, error) {
	for {
		data := s.Rest()
		entry, err := parseEntry(data, s.Offset(), s.format)
		if err == nil {
			_, err = s.in.Discard(int(entry.DataOffset - entry.Offset))
			return entry, err
		}
		if !errors.Is(err, io.ErrUnexpectedEOF) {
			return entry, err
		}
		if _, err := s.in.Peek(len(data) + 1); err != nil {
			return entry, err
		}
	}
}

// Checksum reads the pack's last bytes. It does not verify them.
func (s *Scanner) Checksum() ([]byte, error) {
	sum := make([]byte, s.format.Size())
	_, err := io.ReadFull(s.in, sum)
	return sum, err
}
