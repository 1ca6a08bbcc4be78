package push

import (
	"bufio"
	"cmp"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

// maxBuffered bounds the messages that wait for the end of the request.
const maxBuffered = 1 << 20

// client is the peer at the other end of a connection. Nothing is sent to it until its request has
// been read: it may not be listening, and HTTP servers and proxies drop a body once the answer starts.
type client struct {
	in   *bufio.Reader
	out  io.Writer
	opts *Options

	reportStatus, reportResults bool
	format                      object.Format
	mux                         *pktline.Mux // nil without side-band
	keepAlive                   time.Duration
	meter                       *meter // nil if quiet
	input                       inputState
	lingering                   *linger

	mu            sync.Mutex
	outputStarted bool
	buffered      []byte
	stopKeepAlive func()
	err           error
}

// inputState is how much of the request has been read.
type inputState int

const (
	inputMidway inputState = iota
	inputBeforePack
	inputEnded
)

// begin applies the request's capabilities. complete is false if a limit cut its commands short.
func (c *client) begin(r *request, s *settings, complete bool) {
	c.reportResults = r.capabilities.Has("report-status-v2")
	c.reportStatus = c.reportResults || r.capabilities.Has("report-status")
	c.format = r.commands[0].New.Format()
	c.keepAlive = s.keepAlive
	if r.capabilities.Has("side-band-64k") {
		c.mux = pktline.NewMux(c.out, pktline.MaxSize)
		if !c.opts.Quiet && !r.capabilities.Has("quiet") {
			c.meter = &meter{out: c}
		}
	}
	switch {
	case !complete:
	case slices.ContainsFunc(r.commands, func(u gate.Update) bool { return !u.IsDelete() }):
		c.input = inputBeforePack
	default:
		c.received()
	}
}

func (c *client) pack() *bufio.Reader {
	if c.input != inputBeforePack {
		return nil
	}
	c.input = inputMidway
	return c.in
}

func (c *client) received() {
	c.input = inputEnded
	if !c.answersInStatus() {
		c.startOutput()
	}
}

func (c *client) progress(done, total int) {
	if c.meter != nil {
		c.meter.update(done, total, time.Now())
	}
}

// answersInStatus reports whether only the transport's status can tell this client of a refusal.
func (c *client) answersInStatus() bool {
	return c.opts.Stateless && !c.opts.GitDefaults && !c.reportStatus
}

// finishInput discards the rest of the request, since the client reads no answer until it has sent it all.
func (c *client) finishInput() {
	switch {
	case c.input == inputEnded:
		return
	case c.opts.Stateless:
		_, _ = io.CopyN(io.Discard, c.in, maxDrain) // we answer even if this fails
	case c.input == inputBeforePack && skipPack(c.in, c.format):
	default:
		c.lingering = startLinger(c.in)
	}
	c.received()
}

func (c *client) startOutput() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.outputStarted {
		return
	}
	c.outputStarted = true
	c.show(c.buffered)
	if c.mux != nil {
		c.stopKeepAlive = c.mux.KeepAlive(c.keepAlive)
	}
}

// Write shows a message. It never fails, so that a hook is not killed when the client disconnects.
func (c *client) Write(message []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.outputStarted {
		c.show(message)
	} else if len(c.buffered) < maxBuffered {
		c.buffered = append(c.buffered, message...)
	}
	return len(message), nil
}

func (c *client) show(message []byte) {
	switch {
	case len(message) == 0:
	case c.mux != nil:
		_, _ = c.mux.Band(pktline.BandProgress).Write(message) // the Mux keeps its first error
	case c.opts.Stderr != nil:
		_, _ = c.opts.Stderr.Write(message) // there is nowhere to report a failure
	}
}

func (c *client) sendData(data []byte) {
	out := c.out
	if c.mux != nil {
		out = c.mux.Band(pktline.BandData)
	}
	_, err := out.Write(data)
	c.fail(err)
}

func (c *client) fail(err error) { c.err = cmp.Or(c.err, err) }

// end closes the answer.
func (c *client) end(p *gate.Push) error {
	refusals := groupRefusals(p.Commands)
	if len(refusals) > 0 && c.answersInStatus() {
		return unreported(refusals)
	}
	c.startOutput()
	if c.mux != nil {
		c.stopKeepAlive()
		if p.Fatal && !slices.ContainsFunc(p.Commands, func(c *gate.Command) bool { return c.Refusal() == nil }) {
			_, err := io.WriteString(c.mux.Band(pktline.BandError), refusals[0].headline()+"\n")
			c.fail(err)
		}
		c.fail(c.mux.Flush())
	}
	if c.lingering != nil {
		c.lingering.wait()
	}
	if c.err == nil && len(refusals) > 0 && !c.reportStatus && !c.opts.GitDefaults {
		return unreported(refusals)
	}
	return c.err
}

func unreported(refusals []*refusalGroup) error {
	var lines []string
	for _, group := range refusals[:min(len(refusals), maxAdvice)] {
		lines = append(lines, group.headline())
		if group.Advice != "" {
			lines = append(lines, "hint: "+oneLine(group.Advice))
		}
	}
	return &UnreportedError{Message: strings.Join(lines, "\n")}
}

// release gives the input buffer back, unless a drain may still be reading into it.
func (c *client) release() {
	if c.stopKeepAlive != nil {
		c.stopKeepAlive()
	}
	if c.lingering == nil {
		c.in.Reset(nil)
		inputBuffers.Put(c.in)
	}
}
