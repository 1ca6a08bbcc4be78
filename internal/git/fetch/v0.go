package fetch

import (
	"context"

	"packd/internal/base/throttle"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
)

// ackMode is how a v0 client wants its haves acknowledged.
type ackMode uint8

const (
	ackFirst    ackMode = iota // only the first common object
	ackMulti                   // multi_ack
	ackDetailed                // multi_ack_detailed
)

// requestV0 is the first part of a v0 conversation, up to the first flush packet.
type requestV0 struct {
	request
	acks             ackMode
	noDone           bool
	filterNegotiated bool
}

func (r *requestV0) add(ctx context.Context, v *view, arg Argument) error {
	if arg.Keyword == Filter && (!r.filterNegotiated || !v.allowFilter) {
		return malformed("upload-pack: filtering capability not negotiated")
	}
	if arg.Keyword == Want && arg.Text != "" {
		r.applyCapabilities(protocol.ParseCapabilities(arg.Text))
	}
	return r.request.add(ctx, v, arg)
}

func (r *requestV0) applyCapabilities(capabilities protocol.Capabilities) {
	for _, word := range capabilities {
		switch word {
		case "multi_ack":
			r.acks = max(r.acks, ackMulti)
		case "multi_ack_detailed":
			r.acks = ackDetailed
		case "side-band":
			r.bandSize = max(r.bandSize, pktline.SmallBandSize)
		case "side-band-64k":
			r.bandSize = pktline.MaxSize
		case "no-done":
			r.noDone = true
		case "filter":
			r.filterNegotiated = true
		default:
			r.enable(Keyword(word))
		}
	}
}

func (s *session) serveV0(ctx context.Context, v *view) error {
	if !s.Stateless {
		if err := s.advertiseRefs(ctx, v, false); err != nil {
			return s.wrap("advertise the refs", err)
		}
	}
	// Some clients hang up after the advertisement without a flush packet.
	if !s.GitDefaults && s.in.atEOF() {
		return nil
	}
	r, err := s.readWants(ctx, v)
	if err != nil {
		return s.wrap("check the wants", err)
	}
	// A stateless request goes on with its haves, unless it only asks for the shallow list.
	var first *haveBatch
	if s.Stateless && len(r.wants.ids) > 0 && !s.in.atEOF() {
		if first, err = s.readHaves(ctx, v); err != nil {
			return err
		}
	}
	info, err := v.planShallow(ctx, &r.request, false)
	if err != nil {
		return s.wrap("compute the shallow boundary", err)
	}
	if r.deepen.requested() {
		info.writeTo(s.out)
		s.out.Flush()
	}
	if len(r.wants.ids) == 0 || s.Stateless && first == nil {
		return s.wrap("send the shallow list", s.out.Send())
	}
	n := negotiationV0{negotiation: newNegotiation(ctx, v, r.wants.ids), request: r, out: s.out}
	if finished, err := s.negotiateV0(ctx, &n, first); err != nil || !finished {
		return s.wrap("negotiate the common commits", err)
	}
	return s.wrap("send the pack", s.sendPack(ctx, v, &r.request, info, n.common))
}

func (s *session) readWants(ctx context.Context, v *view) (*requestV0, error) {
	r := new(requestV0)
	if err := s.in.section("upload-pack", func(arg Argument) error { return r.add(ctx, v, arg) }); err != nil {
		return nil, err
	}
	r.wants.ids = distinct(r.wants.ids)
	if err := v.authorize(ctx, r.wants.ids); err != nil {
		return nil, err
	}
	if s.GitDefaults && len(r.wants.ids) > 0 {
		return r, v.authorizeTips(ctx, r.wants.ids, s.Stateless)
	}
	return r, nil
}

// haveBatch is a run of haves, and what ended it: a flush packet, "done", or a pause.
type haveBatch struct {
	haves       idList
	flush, done bool
}

// readHaves reads to the end of a round. On a connection it also stops when the client pauses,
// because some clients send no flush packets, and look for acknowledgments as they go.
func (s *session) readHaves(ctx context.Context, v *view) (*haveBatch, error) {
	batch := new(haveBatch)
	for {
		arg, line, ok, err := s.in.argument("upload-pack")
		switch {
		case !ok:
			batch.flush = true
			return batch, err
		case arg.Keyword == Done:
			batch.done = true
			return batch, nil
		case arg.Keyword != Have:
			return nil, unexpectedLine(line)
		}
		if err := batch.haves.add(ctx, v, arg.ID); err != nil {
			return nil, err
		}
		if !s.Stateless && (s.in.wouldBlock() || len(batch.haves.ids) == compactFrom) {
			return batch, nil
		}
	}
}

// negotiateV0 answers haves, and reports whether to send the pack.
func (s *session) negotiateV0(ctx context.Context, n *negotiationV0, first *haveBatch) (finished bool, err error) {
	if s.Stateless {
		if finished, err = n.answer(ctx, first); err != nil || finished {
			return finished, err
		}
		return false, s.out.Send()
	}
	for !finished {
		if err := s.out.Send(); err != nil {
			return false, err
		}
		if finished, err = s.answerHaves(ctx, n); err != nil {
			return false, err
		}
	}
	return true, nil
}

func (s *session) answerHaves(ctx context.Context, n *negotiationV0) (finished bool, err error) {
	ctx, release := throttle.WithScope(ctx)
	defer release()
	batch, err := s.readHaves(ctx, n.view)
	if err != nil {
		return false, err
	}
	return n.answer(ctx, batch)
}
