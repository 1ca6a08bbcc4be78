package http

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"

	"packd/internal/base/iocount"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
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
	var ratio limits.Bytes
	if service == host.ReceivePack {
		ratio = maxPushInflation
	}
	return &gzipBody{ctx: r.Context(), source: r.Body, limit: l.RequestSize, ratio: ratio}
}

// gzipBody inflates at most limit bytes, plus ratio for each byte that was sent.
type gzipBody struct {
	ctx    context.Context
	source io.Reader
	limit  limits.Bytes
	ratio  limits.Bytes

	inflater       io.Reader // opened by the first Read
	sent, inflated atomic.Int64
}

func (b *gzipBody) Read(p []byte) (int, error) {
	if b.inflater == nil {
		inflater, err := gzip.NewReader(iocount.NewReader(b.source, &b.sent))
		if err != nil {
			return 0, fmt.Errorf("the body is not gzip data: %w", err)
		}
		inflater.Multistream(false)
		b.inflater = iocount.NewReader(inflater, &b.inflated)
	}
	if limits.Bytes(b.inflated.Load()) > b.limit+b.ratio*limits.Bytes(b.sent.Load()) {
		return 0, limits.Exceeded("request_size", "the inflated request", b.limit)
	}
	if err := throttle.Yield(b.ctx); err != nil {
		return 0, err
	}
	return b.inflater.Read(p)
}
