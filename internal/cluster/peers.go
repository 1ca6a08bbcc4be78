package cluster

import (
	"context"
	"strings"
	"time"

	"packd/internal/cluster/ledger"
	"packd/internal/nostr"
)

// Peers connects this node's Nostr relay with the others'.
type Peers struct {
	node *Node
	self string
}

// Peers returns a new member of the conversation.
func (n *Node) Peers() *Peers { return &Peers{n, string(ledger.NewRepoID()) + " "} }

// Lock keeps the other nodes off key.
func (p *Peers) Lock(ctx context.Context, key string) (unlock func(), err error) {
	return p.node.ledger.Exclude(ctx, key)
}

// Tell announces an event that is stored already.
func (p *Peers) Tell(ctx context.Context, id nostr.ID) {
	p.node.warnIf("could not tell the other nodes of an event", p.node.ledger.Notify(context.WithoutCancel(ctx), p.self+id.String()))
}

// Listen passes on what the others tell until ctx ends, reconnecting as often as it must.
// It calls ready each time it is connected.
func (p *Peers) Listen(ctx context.Context, ready func(), heard func(context.Context, nostr.ID) error) {
	for {
		err := p.node.ledger.Listen(ctx, ready, func(message string) {
			if strings.HasPrefix(message, p.self) {
				return
			}
			_, hex, _ := strings.Cut(message, " ")
			var id nostr.ID
			err := id.UnmarshalText([]byte(hex))
			if err == nil {
				err = heard(ctx, id)
			}
			p.node.warnIf("could not pass on another node's event", err)
		})
		p.node.warnIf("not hearing the other nodes", err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}
