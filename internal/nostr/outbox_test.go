package nostr

import (
	"context"
	"testing"

	"packd/internal/base/limits"
)

func TestAnEndedConnectionDeliversNoMore(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	o, sub := newOutbox(ctx, cancel, limits.MiB), &subscription{live: true}
	o.add(sub, &liveItem{})
	o.add(sub, &liveItem{})
	_, before := o.next()
	cancel(nil)
	if _, after := o.next(); !before || after {
		t.Errorf("a delivery before the end: %t, and after it: %t", before, after)
	}
}
