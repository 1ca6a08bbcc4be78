package trace

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"packd/internal/base/iocount"
)

// exchange is one request and its response.
type exchange struct {
	printer     *Printer
	number      int
	requestLine string

	mu          sync.Mutex
	formatGuess formatGuess // as the request gave it
}

// shownHeaders are those that matter to Git. Others may hold secrets that cannot be recognised.
var shownHeaders = []struct {
	name string
	hide func(string) string
}{
	{"User-Agent", nil}, {"Server", nil}, {"Git-Protocol", nil},
	{"Authorization", hideCredential}, {"Proxy-Authorization", hideCredential}, {"WWW-Authenticate", hideChallengeToken},
	{"Cookie", hideAll}, {"Set-Cookie", hideAll},
	{"Content-Type", nil}, {"Content-Encoding", nil}, {"Content-Length", nil}, {"Transfer-Encoding", nil},
	{"Expect", nil}, {"Location", hideQuery}, {"Retry-After", nil}, {"Cache-Control", nil}, {"X-Request-Id", nil},
}

func (e *exchange) print(record Record) {
	record.Exchange = e.number
	e.printer.print(record)
}

// flush ignores a failed write: a trace that nobody reads must not break the transfer.
func (e *exchange) flush() { _ = e.printer.flush() }

func (e *exchange) show(record Record) {
	e.print(record)
	e.flush()
}

func (e *exchange) showRequest(r *http.Request, retried int) {
	record := Record{From: Client, Kind: KindRequest, Text: e.requestLine}
	switch {
	case retried > 0 && hasEmptyPassword(r.Header.Get("Authorization")):
		record.Meaning = fmt.Sprintf("retry of #%d, with an empty password", retried)
	case retried > 0 && r.Header.Get("Authorization") != "":
		record.Meaning = fmt.Sprintf("retry of #%d, with credentials", retried)
	case strings.HasSuffix(r.URL.Path, "/info/refs"):
		record.Meaning = "asks for the advertisement"
	}
	e.print(record)
	e.showHeaders(Client, r.Header, r.TransferEncoding)
}

func (e *exchange) showResponse(response *http.Response) {
	record := Record{From: Server, Kind: KindResponse, Status: response.StatusCode, Text: response.Status}
	if response.StatusCode == http.StatusUnauthorized {
		record.Meaning = "asks for credentials; git retries if it can get some"
	}
	e.print(record)
	e.showHeaders(Server, response.Header, response.TransferEncoding)
}

func (e *exchange) showHeaders(from Side, header http.Header, transferEncoding []string) {
	for _, shown := range shownHeaders {
		values := header.Values(shown.name)
		if shown.name == "Transfer-Encoding" {
			values = transferEncoding
		}
		for _, value := range values {
			record := Record{From: from, Kind: KindHeader}
			if strings.HasSuffix(shown.name, "Authorization") && hasEmptyPassword(value) {
				record.Meaning = "empty password; git tries that when the URL names only a user"
			}
			if shown.hide != nil {
				value = shown.hide(value)
			}
			record.Text = shown.name + ": " + value
			e.print(record)
		}
	}
	e.flush()
}

// refuse answers in the server's place.
func (e *exchange) refuse(w http.ResponseWriter, status int, why string) {
	e.show(Record{Kind: KindError, Status: status, Meaning: why})
	http.Error(w, "packd trace: "+why, status)
}

func (e *exchange) tap(from Side, header http.Header, body io.ReadCloser) io.ReadCloser {
	mediaType, _, _ := mime.ParseMediaType(header.Get("Content-Type")) // a bad one is just not Git's
	encoding := strings.ToLower(header.Get("Content-Encoding"))
	return newTap(body, func(source io.Reader) { e.explainBody(from, mediaType, encoding, source) }, e.flush)
}

func (e *exchange) explainBody(from Side, mediaType, encoding string, source io.Reader) {
	switch encoding {
	case "", "identity":
	case "gzip", "x-gzip":
		var sent, inflated atomic.Int64
		source = iocount.NewReader(gunzip(iocount.NewReader(source, &sent)), &inflated)
		defer func() { e.print(gzipNote(from, sent.Load(), inflated.Load())) }()
	default:
		e.explainRest(from, "a body encoded as "+encoding, 0, source)
		return
	}
	switch {
	case isSmartType(mediaType):
		e.explainGit(from, source)
	case mediaType == "text/plain":
		e.explainText(from, source)
	default:
		e.explainRest(from, "a body that is not Git's smart protocol", 0, source)
	}
}

func isSmartType(mediaType string) bool {
	return strings.HasPrefix(mediaType, "application/x-git-") && !strings.Contains(mediaType, "-object")
}

func (e *exchange) explainGit(from Side, source io.Reader) {
	d := &decoder{from: from}
	// The answer may begin before the request has ended.
	d.print = func(record Record) {
		e.print(record)
		if from == Client && d.formatGuess.known {
			e.mu.Lock()
			e.formatGuess = d.formatGuess
			e.mu.Unlock()
		}
	}
	e.mu.Lock()
	d.formatGuess = e.formatGuess
	e.mu.Unlock()
	_ = d.decode(source) // it prints its faults
}

// explainText shows the start of a plain text, which is how servers word their refusals.
func (e *exchange) explainText(from Side, source io.Reader) {
	const shown = 2048
	text := bufio.NewReader(io.LimitReader(source, shown))
	for offset := int64(0); ; {
		line, err := text.ReadString('\n')
		if line != "" {
			e.print(Record{From: from, Kind: KindData, Offset: new(offset), Length: int64(len(line)), Text: line, Meaning: "plain text"})
			offset += int64(len(line))
		}
		if err != nil {
			e.explainRest(from, "more plain text", offset, source)
			return
		}
	}
}

func (e *exchange) explainRest(from Side, meaning string, offset int64, source io.Reader) {
	length, err := io.Copy(io.Discard, source)
	if length > 0 {
		e.print(Record{From: from, Kind: KindData, Offset: &offset, Length: length, Text: size(length), Meaning: meaning})
	}
	if err != nil {
		e.print(Record{From: from, Kind: KindError, Meaning: (&Fault{Offset: offset + length, Cause: err}).Error()})
	}
}

// gunzip inflates source. It reads nothing, and so reports nothing, until it is read itself.
func gunzip(source io.Reader) io.Reader {
	open := sync.OnceValues(func() (*gzip.Reader, error) { return gzip.NewReader(source) })
	return readerFunc(func(buf []byte) (int, error) {
		inflated, err := open()
		if err != nil {
			return 0, err
		}
		return inflated.Read(buf)
	})
}

func gzipNote(from Side, sent, inflated int64) Record {
	return Record{From: from, Kind: KindNote, Text: "gzip", Meaning: fmt.Sprintf("the %s above were sent as %s", size(inflated), size(sent))}
}
