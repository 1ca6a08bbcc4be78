package cluster

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"packd/internal/nostr"
	"packd/internal/store/cluster/ledger"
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
	return p.node.ledger.AdvisoryLock(ctx, key)
}

// NotifyStored announces an event that is stored already.
func (p *Peers) NotifyStored(ctx context.Context, id nostr.ID) { p.send(ctx, id.String()) }

// NotifyEphemeral sends the others an event that is not stored.
func (p *Peers) NotifyEphemeral(ctx context.Context, event *nostr.Event) {
	text, _ := event.MarshalJSON() // cannot fail
	p.send(ctx, string(text))
}

func (p *Peers) send(ctx context.Context, body string) {
	p.node.warnIf("could not tell the other nodes of an event", p.node.ledger.Notify(context.WithoutCancel(ctx), p.self+" "+body))
}

// Relay hears the other nodes.
type Relay interface {
	OnStored(context.Context, nostr.ID) error
	OnEphemeral(*nostr.Event)
}

// Listen hands on what the others send until ctx ends, reconnecting as often as it must.
func (p *Peers) Listen(ctx context.Context, relay Relay) {
	for ctx.Err() == nil {
		message, err := p.listener.Next(ctx)
		if err != nil {
			p.node.warnIf("not hearing the other nodes' events", err)
			p.reconnect(ctx)
		} else if sender, body, _ := strings.Cut(message, " "); sender != p.self {
			p.node.warnIf("could not hand on another node's event", deliver(ctx, relay, body))
		}
	}
}

func deliver(ctx context.Context, relay Relay, body string) error {
	var id nostr.ID
	if id.UnmarshalText([]byte(body)) == nil {
		return relay.OnStored(ctx, id)
	}
	event, err := nostr.ParseEvent([]byte(body))
	if err == nil {
		relay.OnEphemeral(event)
	}
	return err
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
