package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/http/httputil"
	"net/textproto"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"packd/internal/base/iocount"
	"packd/internal/base/limits"
)

// maxHead bounds a saved message's first line and headers.
const maxHead = limits.MiB

var (
	// messageStart is a status line, also as curl writes that of HTTP/2, or a request line.
	messageStart = regexp.MustCompile(`^(?:\x{feff})?[\r\n]*(?:HTTP/\d(?:\.\d)? +((\d{3})[^\r\n]*)|([A-Z]+) (\S+) HTTP/\d(?:\.\d)?)\r*(?:\n|$)`)
	chunkStart   = regexp.MustCompile(`^[0-9a-fA-F]{1,16}(;[^\r\n]*)? *\r\n`)
)

// message is the head of a saved HTTP request or response.
type message struct {
	status      int // 0 in a request
	statusText  string
	requestLine string
	url         *url.URL
	header      http.Header
}

func peek(data *io.SectionReader) []byte {
	const longestLine = 8 << 10
	start := make([]byte, longestLine)
	n, _ := data.ReadAt(start, 0) // reading on reports the same error
	return start[:n]
}

func after(data *io.SectionReader, offset int64) *io.SectionReader {
	return io.NewSectionReader(data, offset, data.Size()-offset)
}

func isMessage(data *io.SectionReader) bool { return messageStart.Match(peek(data)) }

// explainMessages prints HTTP messages one after the other: a client also saves the answers that lead
// to the last, such as 100 Continue, a redirect or a challenge.
func explainMessages(printer *Printer, saved *io.SectionReader) error {
	e := &exchange{printer: printer}
	for saved.Size() > 0 {
		m, rest, err := readMessage(saved)
		if err != nil {
			return fmt.Errorf("read the HTTP headers: %w", err)
		}
		m.show(e)
		var body opener
		var missing int64
		body, saved, missing = m.splitBody(rest)
		if err := m.explainBody(e, body); err != nil {
			return err
		}
		if missing > 0 {
			return fmt.Errorf("the body is %s shorter than its Content-Length", size(missing))
		}
	}
	return nil
}

func readMessage(saved *io.SectionReader) (m message, rest *io.SectionReader, err error) {
	first := messageStart.FindSubmatch(peek(saved))
	if first == nil {
		return m, nil, errors.New("what follows the last chunk is no HTTP message")
	}
	m.statusText = strings.TrimSpace(string(first[1]))
	m.status, _ = strconv.Atoi(string(first[2])) // a request has none
	if m.status == 0 {
		if m.url, err = url.Parse(string(first[4])); err != nil {
			m.url = &url.URL{}
		}
		m.requestLine = string(first[3]) + " " + hideQuery(string(first[4]))
	}
	rest = after(saved, int64(len(first[0])))
	var read atomic.Int64
	lines := bufio.NewReader(iocount.NewReader(io.LimitReader(after(rest, 0), int64(maxHead)), &read))
	header, err := textproto.NewReader(lines).ReadMIMEHeader()
	switch {
	case errors.Is(err, io.EOF):
		return m, nil, errors.New("they do not end in an empty line")
	case err != nil: // it would quote the line, which may hold a secret
		return m, nil, errors.New(`a line is not of the form "Name: value", or the empty line before the body is missing`)
	}
	m.header = http.Header(header)
	return m, after(rest, read.Load()-int64(lines.Buffered())), nil
}

func (m message) from() Side {
	if m.status == 0 {
		return Client
	}
	return Server
}

func (m message) show(e *exchange) {
	encodings := m.header.Values("Transfer-Encoding")
	if m.from() == Server {
		e.showResponse(&http.Response{StatusCode: m.status, Status: m.statusText, Header: m.header, TransferEncoding: encodings})
		return
	}
	e.requestLine = m.requestLine
	e.showRequest(&http.Request{URL: m.url, Header: m.header, TransferEncoding: encodings}, 0)
}

// splitBody finds the end of the body, and how many of its bytes are missing. The headers are only a hint: clients undo
// chunks and gzip, and drop the body of an answer that they go on from, but save the headers as they came.
func (m message) splitBody(data *io.SectionReader) (body opener, rest *io.SectionReader, missing int64) {
	end := data.Size()
	length, err := strconv.ParseInt(m.header.Get("Content-Length"), 10, 64)
	switch {
	case end == 0 || isMessage(data):
		end = 0
	case strings.Contains(strings.ToLower(m.header.Get("Transfer-Encoding")), "chunked") && chunkStart.Match(peek(data)):
		return func() io.Reader { return httputil.NewChunkedReader(after(data, 0)) }, afterChunks(data), 0
	case err != nil || length < 0:
	case length < end && isMessage(after(data, length)):
		end = length
	case length > end && m.header.Get("Content-Encoding") == "":
		missing = length - end
	}
	return func() io.Reader { return io.NewSectionReader(data, 0, end) }, after(data, end), missing
}

// afterChunks returns what follows the last chunk and its trailers.
func afterChunks(data *io.SectionReader) *io.SectionReader {
	var read atomic.Int64
	buffered := bufio.NewReader(iocount.NewReader(after(data, 0), &read))
	_, err := io.Copy(io.Discard, httputil.NewChunkedReader(buffered))
	if err == nil {
		_, err = textproto.NewReader(buffered).ReadMIMEHeader()
	}
	rest := after(data, read.Load()-int64(buffered.Buffered()))
	if err != nil || len(bytes.TrimSpace(peek(rest))) == 0 { // explaining the body reports a broken chunk
		return after(data, data.Size())
	}
	return rest
}

func (m message) explainBody(e *exchange, body opener) error {
	if _, err := io.ReadFull(body(), make([]byte, 1)); errors.Is(err, io.EOF) {
		return nil
	}
	mediaType, _, _ := mime.ParseMediaType(m.header.Get("Content-Type")) // a bad one is just not Git's
	encoding := strings.ToLower(m.header.Get("Content-Encoding"))
	zipped := isGzipped(body)
	foreignEncoding := !zipped && !slices.Contains([]string{"", "identity", "gzip", "x-gzip"}, encoding)
	switch {
	case isSmartType(mediaType) && foreignEncoding && !isProtocol(body):
		return fmt.Errorf("the body is encoded as %.20q: save it with curl --compressed", encoding)
	case isSmartType(mediaType), mediaType == "" && m.status < http.StatusMultipleChoices, isProtocol(body):
		return explainBody(e.printer, m.from(), body)
	case zipped:
		e.explainBody(m.from(), mediaType, "gzip", body())
	default:
		e.explainBody(m.from(), mediaType, "", body())
	}
	return nil
}
