package http

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"packd/internal/base/observe"
	"packd/internal/base/throttle"
)

// lingerTime bounds the wait for the rest of a body that the handler did not want.
const lingerTime = 5 * time.Second

// response counts an answer and bounds how long its client may stall.
type response struct {
	http.ResponseWriter
	control  *http.ResponseController
	record   *observe.Request
	idle     throttle.IdleWriter
	body     *requestBody // nil if there is none
	hijacked bool
}

// newResponse wraps w, and r's body.
func newResponse(w http.ResponseWriter, r *http.Request, record *observe.Request, idleTime time.Duration) *response {
	job := throttle.From(r.Context())
	control := http.NewResponseController(w)
	var body *requestBody
	if r.Body != nil && r.Body != http.NoBody {
		body = &requestBody{
			Closer: r.Body, record: record,
			idle: throttle.IdleReader{Source: r.Body, SetDeadline: control.SetReadDeadline, Limit: idleTime, Job: job},
		}
		r.Body = body
	}
	return &response{
		ResponseWriter: w, control: control, record: record, body: body,
		idle: throttle.IdleWriter{Dest: w, SetDeadline: control.SetWriteDeadline, Limit: idleTime, Job: job},
	}
}

func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *response) WriteHeader(status int) {
	if w.record.Status == 0 {
		w.record.Status = status
		w.boundUnreadBody()
		w.ResponseWriter.WriteHeader(status)
	}
}

// boundUnreadBody sets a deadline for net/http, which reads and discards what the handler left of the body.
func (w *response) boundUnreadBody() {
	if w.body != nil && !w.body.ended.Load() {
		_ = w.control.SetReadDeadline(time.Now().Add(w.idle.Limit))
	}
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	n, err := w.idle.Write(p)
	w.record.Sent.Add(int64(n))
	return n, err
}

// FlushError is what http.ResponseController calls.
func (w *response) FlushError() error {
	w.WriteHeader(http.StatusOK)
	return w.idle.Do(w.control.Flush)
}

func (w *response) Flush() { _ = w.FlushError() }

func (w *response) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := w.control.Hijack()
	w.hijacked = err == nil
	return conn, buffers, err
}

// finish bounds what the HTTP server does after the handler. It returns why it cannot.
func (w *response) finish() error {
	if w.hijacked {
		return nil
	}
	if w.body != nil && !w.body.ended.Load() {
		_ = w.control.SetReadDeadline(time.Now().Add(min(lingerTime, w.idle.Limit)))
	}
	return w.control.SetWriteDeadline(time.Now().Add(w.idle.Limit))
}

type requestBody struct {
	io.Closer
	idle   throttle.IdleReader
	record *observe.Request
	ended  atomic.Bool // cleanly or not
	err    error
}

// Read repeats its first error, and sets no deadline after the end: by then the HTTP server is
// watching the connection, and would take an expired deadline for a disconnect.
func (b *requestBody) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	n, b.err = b.idle.Read(p)
	b.record.Received.Add(int64(n))
	b.ended.Store(b.err != nil)
	return n, b.err
}
