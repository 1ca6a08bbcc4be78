package pktline

import (
	"fmt"
	"io"
)

const sendThreshold = 128 << 10

// AppendHeader appends the length field of a packet that carries size bytes.
func AppendHeader(dst []byte, size int) []byte {
	const digits = "0123456789abcdef"
	n := size + HeaderSize
	return append(dst, digits[n>>12&15], digits[n>>8&15], digits[n>>4&15], digits[n&15])
}

// Writer gathers packets and sends them in large writes. The first error sticks, and Send returns it.
type Writer struct {
	dest io.Writer
	buf  []byte
	err  error
}

// NewWriter returns a Writer on dest.
func NewWriter(dest io.Writer) *Writer { return &Writer{dest: dest} }

// Reset makes w a new Writer on dest, which keeps its buffer.
func (w *Writer) Reset(dest io.Writer) { *w = Writer{dest: dest, buf: w.buf[:0]} }

// Packet adds data as it is.
func (w *Writer) Packet(data []byte) {
	if w.begin(len(data)) {
		w.buf = append(w.buf, data...)
	}
}

// Encoded adds whole packets, with their headers.
func (w *Writer) Encoded(packets []byte) { w.buf = append(w.buf, packets...) }

// Line adds text and a line feed.
func (w *Writer) Line(text string) {
	if w.begin(len(text) + 1) {
		w.buf = append(append(w.buf, text...), '\n')
	}
}

// Flush adds a flush packet. It does not send.
func (w *Writer) Flush() { w.buf = append(w.buf, "0000"...) }

// Delim adds a delimiter packet.
func (w *Writer) Delim() { w.buf = append(w.buf, "0001"...) }

// Send writes out all that was added.
func (w *Writer) Send() error {
	if w.err == nil && len(w.buf) > 0 {
		_, w.err = w.dest.Write(w.buf)
	}
	w.buf = w.buf[:0]
	return w.err
}

func (w *Writer) begin(size int) bool {
	if len(w.buf) >= sendThreshold && w.Send() != nil {
		return false
	}
	if w.err == nil && size > MaxData {
		w.err = fmt.Errorf("a packet of %d bytes is too long", size)
	}
	if w.err != nil {
		return false
	}
	w.buf = AppendHeader(w.buf, size)
	return true
}

// SendError sends an ERR packet, which clients show as "remote error".
func SendError(dest io.Writer, message string) error {
	const prefix = "ERR "
	w := NewWriter(dest)
	w.Packet([]byte(prefix + message[:min(len(message), MaxData-len(prefix))]))
	return w.Send()
}
