package http

import (
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"

	"packd/internal/base/limits"
	"packd/internal/host"
)

// maxPushInflation is far above what gzip can gain on a pack, which is compressed already.
const maxPushInflation = 20

func contentEncoding(r *http.Request) string {
	switch encoding := strings.ToLower(strings.TrimSpace(r.Header.Get("Content-Encoding"))); encoding {
	case "identity":
		return ""
	case "x-gzip":
		return "gzip"
	default:
		return encoding
	}
}

// decodeBody returns a request's body, inflated. Nothing is read until access has been checked.
func decodeBody(r *http.Request, l limits.Limits, service host.Service) io.Reader {
	if contentEncoding(r) != "gzip" {
		return r.Body
	}
	body := &gzipBody{source: tally{Reader: r.Body}, limit: l.RequestSize}
	if service == host.ReceivePack {
		body.ratio = maxPushInflation
	}
	return body
}

// gzipBody inflates at most limit bytes, plus ratio for each byte that was sent.
type gzipBody struct {
	source   tally
	limit    limits.Bytes
	ratio    limits.Bytes
	inflated tally
}

func (b *gzipBody) Read(p []byte) (int, error) {
	if b.inflated.Reader == nil {
		inflater, err := gzip.NewReader(&b.source)
		if err != nil {
			return 0, fmt.Errorf("the body is not gzip data: %w", err)
		}
		inflater.Multistream(false)
		b.inflated.Reader = inflater
	}
	if b.inflated.total > b.limit+b.ratio*b.source.total {
		return 0, limits.Exceeded("request_size", "the inflated request", b.limit)
	}
	return b.inflated.Read(p)
}

type tally struct {
	io.Reader
	total limits.Bytes
}

func (t *tally) Read(p []byte) (int, error) {
	n, err := t.Reader.Read(p)
	t.total += limits.Bytes(n)
	return n, err
}
