package cluster

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"packd/internal/cluster/ledger"
	"packd/internal/nostr"
)

const reconnectPause = time.Second

// Peers connects this node's Nostr relay with the others'. It is a grasp.Peers.
type Peers struct {
	node     *Node
	self     string
	listener *ledger.Listener
}

// Peers starts to collect what the others tell, so that a subscriber misses nothing once the port is open.
func (n *Node) Peers(ctx context.Context) (*Peers, error) {
	listener, err := n.ledger.Listen(ctx)
	return &Peers{n, rand.Text(), listener}, err
}

// Close may be called once Listen has returned, or if it never ran.
func (p *Peers) Close() error {
	p.listener.Close()
	return nil
}

// Lock keeps the other nodes off key.
func (p *Peers) Lock(ctx context.Context, key string) (unlock func(), err error) {
	return p.node.ledger.Exclude(ctx, key)
}

// Tell announces an event that is stored already.
func (p *Peers) Tell(ctx context.Context, id nostr.ID) {
	p.node.warnIf("could not tell the other nodes of an event", p.node.ledger.Notify(context.WithoutCancel(ctx), p.self+" "+id.String()))
}

// Listen passes on what the others tell until ctx ends, reconnecting as often as it must.
func (p *Peers) Listen(ctx context.Context, heard func(context.Context, nostr.ID) error) {
	for ctx.Err() == nil {
		message, err := p.listener.Next(ctx)
		if err != nil {
			p.node.warnIf("not hearing the other nodes' events", err)
			p.reconnect(ctx)
		} else if sender, hex, _ := strings.Cut(message, " "); sender != p.self {
			var id nostr.ID
			if err = id.UnmarshalText([]byte(hex)); err == nil {
				err = heard(ctx, id)
			}
			p.node.warnIf("could not pass on another node's event", err)
		}
	}
}

func (p *Peers) reconnect(ctx context.Context) {
	for p.listener.Close(); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(reconnectPause):
		}
		if listener, err := p.node.ledger.Listen(ctx); err == nil {
			p.listener = listener
			return
		}
	}
}
