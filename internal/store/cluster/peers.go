package cluster

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"packd/internal/nostr"
	"packd/internal/store"
	"packd/internal/store/cluster/ledger"
)

const reconnectPause = time.Second

// peers is a store.Peers.
type peers struct {
	node     *Node
	self     string
	listener *ledger.Listener
}

// Peers implements store.Store. It listens at once, so that a subscriber misses nothing once the port is open.
func (n *Node) Peers(ctx context.Context) (store.Peers, error) {
	listener, err := n.ledger.Listen(ctx)
	if err != nil {
		return nil, fmt.Errorf("listen to the other nodes: %w", err)
	}
	return &peers{n, rand.Text(), listener}, nil
}

// Close may be called once Listen has returned, or if it never ran.
func (p *peers) Close() error {
	p.listener.Close()
	return nil
}

// Lock keeps the other nodes from locking key.
func (p *peers) Lock(ctx context.Context, key string) (unlock func(), err error) {
	return p.node.ledger.AdvisoryLock(ctx, key)
}

// NotifyStored announces an event that is stored already.
func (p *peers) NotifyStored(ctx context.Context, id nostr.ID) { p.send(ctx, id.String()) }

// NotifyEphemeral sends the others an event that is not stored.
func (p *peers) NotifyEphemeral(ctx context.Context, event *nostr.Event) {
	text, _ := event.MarshalJSON() // cannot fail
	p.send(ctx, string(text))
}

func (p *peers) send(ctx context.Context, body string) {
	p.node.warnIf("could not tell the other nodes of an event", p.node.ledger.Notify(context.WithoutCancel(ctx), p.self+" "+body))
}

// Listen passes on what the others send until ctx ends, reconnecting as often as it must.
func (p *peers) Listen(ctx context.Context, relay store.Relay) {
	for ctx.Err() == nil {
		message, err := p.listener.Next(ctx)
		if err != nil {
			p.node.warnIf("cannot receive the other nodes' events", err)
			p.reconnect(ctx)
		} else if sender, body, _ := strings.Cut(message, " "); sender != p.self {
			p.node.warnIf("could not pass on another node's event", deliver(ctx, relay, body))
		}
	}
}

func deliver(ctx context.Context, relay store.Relay, body string) error {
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

func (p *peers) reconnect(ctx context.Context) {
	p.listener.Close()
	for {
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
