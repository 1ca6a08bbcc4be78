package fetch

import (
	"io"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
)

// reply gathers the lines of an answer. Nothing is sent before Send, unless there is very much.
type reply struct {
	*pktline.Writer
	dest       io.Writer
	scratch    []byte
	copied     []byte // if not nil, a copy of what is sent; set to nil once it exceeds maxCachedList
	copyMemory *throttle.Reservation

	sidebandAll bool // every line travels on a channel
	started     bool // some byte has been sent
	// packErrors gets errors once the pack has begun. Without a side-band it discards them.
	packErrors io.Writer
}

// Replies are reused for their buffers, which a list of refs grows large.
var replies = sync.Pool{New: func() any {
	r := new(reply)
	r.Writer = pktline.NewWriter(r)
	return r
}}

func newReply(dest io.Writer) *reply {
	r := replies.Get().(*reply)
	r.dest = dest
	return r
}

func (r *reply) release() {
	r.dest = io.Discard
	if r.Send() == nil {
		*r = reply{Writer: r.Writer, scratch: r.scratch}
		replies.Put(r)
	}
}

// Write sends bytes as they are.
func (r *reply) Write(data []byte) (int, error) {
	r.started = true
	if r.copied != nil && (len(r.copied)+len(data) > int(maxCachedList) || !r.copyMemory.TryAdd(2*limits.Bytes(len(data)))) {
		r.copied = nil
	} else if r.copied != nil {
		r.copied = append(r.copied, data...)
	}
	return r.dest.Write(data)
}

// begin returns an empty line to append to and to pass to end.
func (r *reply) begin() []byte {
	if r.sidebandAll {
		return append(r.scratch[:0], byte(pktline.BandData))
	}
	return r.scratch[:0]
}

func (r *reply) end(line []byte) {
	r.scratch = append(line, '\n')
	r.Packet(r.scratch)
}

func (r *reply) text(line string) { r.end(append(r.begin(), line...)) }

// id adds a line that is an object id between two texts.
func (r *reply) id(before string, id object.ID, after string) {
	r.end(append(id.AppendHex(append(r.begin(), before...)), after...))
}

// fail sends an error in the form that the client expects at this point. Unsent lines are dropped.
func (r *reply) fail(message string) {
	switch {
	case r.packErrors != nil:
		_, _ = io.WriteString(r.packErrors, message+"\n")
	case r.sidebandAll:
		_, _ = io.WriteString(pktline.NewMux(r, pktline.MaxSize).Band(pktline.BandError), message+"\n")
	default:
		_ = pktline.SendError(r, message)
	}
}
