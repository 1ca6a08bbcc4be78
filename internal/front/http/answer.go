package http

import (
	"bytes"
	"net/http"
	"strconv"
	"sync"
	"time"

	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
	"packd/internal/host"
)

// Most answers are short and soon complete. Holding their start back lets them go out in one piece,
// which saves both sides several system calls and wake-ups.
const (
	holdTime = 10 * time.Millisecond
	holdSize = 128 << 10
)

var holdBuffers = sync.Pool{New: func() any { return new([holdSize]byte) }}

// answer sends no status until the service writes. Once it has begun to stream,
// it sends each write at once.
type answer struct {
	w           http.ResponseWriter
	contentType string
	preamble    string
	isReport    bool // of a push, which slow hooks may follow

	mu        sync.Mutex
	held      []byte
	timer     *time.Timer
	streaming bool
}

func newAnswer(w http.ResponseWriter, req host.Request) *answer {
	service := string(req.Service)
	if req.Phase == host.Exchange {
		return &answer{w: w, contentType: "application/x-" + service + "-result", isReport: req.Service == host.ReceivePack}
	}
	var preamble string
	if req.Version != protocol.V2 || req.Service == host.ReceivePack {
		line := "# service=" + service + "\n"
		preamble = string(pktline.AppendHeader(nil, len(line))) + line + "0000"
	}
	return &answer{w: w, contentType: "application/x-" + service + "-advertisement", preamble: preamble}
}

func (a *answer) Write(p []byte) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.streaming {
		a.hold()
		if len(a.held)+len(p) <= holdSize {
			a.held = append(a.held, p...)
			if a.timer == nil && !a.mayBeComplete() {
				a.timer = time.AfterFunc(holdTime, a.expire)
			}
			return len(p), nil
		}
		if err := a.sendHeld(); err != nil {
			return 0, err
		}
	}
	n, err := a.w.Write(p)
	if err == nil {
		a.flush()
	}
	return n, err
}

// mayBeComplete spares most answers the timer, whose start wakes another thread. If more does follow, that starts it.
func (a *answer) mayBeComplete() bool { return !a.isReport && bytes.HasSuffix(a.held, []byte("0000")) }

func (a *answer) hold() {
	if a.held == nil {
		a.held = append(holdBuffers.Get().(*[holdSize]byte)[:0], a.preamble...)
	}
}

func (a *answer) expire() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.streaming && a.sendHeld() == nil { // the next write meets the same error
		a.flush()
	}
}

func (a *answer) flush() {
	if flusher, ok := a.w.(http.Flusher); ok {
		flusher.Flush()
	}
}

func (a *answer) sendHeld() error {
	header := a.w.Header()
	header["Content-Type"] = []string{a.contentType}
	header["Cache-Control"] = []string{"no-cache, no-store, max-age=0, must-revalidate"}
	header["Expires"] = []string{"Fri, 01 Jan 1980 00:00:00 GMT"}
	header["Pragma"] = []string{"no-cache"}
	header["X-Accel-Buffering"] = []string{"no"} // nginx would hold progress and keepalives back
	_, err := a.w.Write(a.held)
	holdBuffers.Put((*[holdSize]byte)(a.held[:holdSize]))
	a.held = nil
	a.streaming = true
	return err
}

// finish sends what is held. A service that failed before it wrote anything leaves the status to the caller.
func (a *answer) finish(succeeded bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.streaming || a.held == nil && !succeeded {
		return nil
	}
	a.hold()
	a.w.Header()["Content-Length"] = []string{strconv.Itoa(len(a.held))}
	err := a.sendHeld()
	if err == nil {
		a.flush() // so that the client does not wait for the log
	}
	return err
}

// stop keeps the timer from writing to a response that has ended.
func (a *answer) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.streaming = true
	if a.timer != nil {
		a.timer.Stop()
	}
}
