package fetch

import (
	"context"

	"packd/internal/git/object"
)

// negotiationV0 is the server's side of a v0 negotiation.
type negotiationV0 struct {
	*negotiation
	request *requestV0
	out     *reply

	last      object.ID // the latest common object; zero before the first
	sentReady bool
	// What the present round has held so far.
	roundHasCommon, roundHasOther bool
}

// answer replies to a batch, and reports whether the negotiation is over.
func (d *negotiationV0) answer(ctx context.Context, batch *haveBatch) (bool, error) {
	if err := d.addHaves(ctx, batch.haves.ids); err != nil {
		return false, err
	}
	for _, id := range batch.haves.ids {
		if d.isCommon.Has(id) {
			d.ackCommon(id)
		} else if err := d.ackOther(ctx, id); err != nil {
			return false, err
		}
	}
	switch {
	case batch.flush:
		return d.endRound(ctx)
	case batch.done && len(d.common) == 0:
		d.out.text("NAK")
	case batch.done && d.request.acks != ackFirst:
		d.out.id("ACK ", d.last, "")
	}
	return batch.done, nil
}

func (d *negotiationV0) ackCommon(id object.ID) {
	d.last = id
	d.roundHasCommon = true
	switch {
	case d.request.acks == ackDetailed:
		d.out.id("ACK ", id, " common")
	case d.request.acks == ackMulti:
		d.out.id("ACK ", id, " continue")
	case id == d.common[0]:
		d.out.id("ACK ", id, "")
	}
}

// ackOther answers a have that the server lacks: once enough is common, it tells the client to stop there too.
func (d *negotiationV0) ackOther(ctx context.Context, id object.ID) error {
	d.roundHasOther = true
	if d.request.acks == ackFirst || d.last.IsZero() {
		return nil
	}
	ready, err := d.ready(ctx)
	switch {
	case ready && d.request.acks == ackDetailed:
		d.sentReady = true
		d.out.id("ACK ", id, " ready")
	case ready:
		d.out.id("ACK ", id, " continue")
	}
	return err
}

func (d *negotiationV0) endRound(ctx context.Context) (bool, error) {
	if d.request.acks == ackDetailed && d.roundHasCommon && !d.roundHasOther {
		ready, err := d.ready(ctx)
		if err != nil {
			return false, err
		}
		if ready {
			d.sentReady = true
			d.out.id("ACK ", d.last, " ready")
		}
	}
	d.roundHasCommon, d.roundHasOther = false, false
	if len(d.common) == 0 || d.request.acks != ackFirst {
		d.out.text("NAK")
	}
	if d.request.noDone && d.sentReady {
		d.out.id("ACK ", d.last, "")
		return true, nil
	}
	return false, nil
}
