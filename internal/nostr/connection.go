package nostr

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"packd/internal/base/limits"
)

// A connection handles its client's messages one at a time, so answers keep the order of
// requests and a client that does not read them slows only itself.
type connection struct {
	relay *Relay
	RelayOptions
	limits Limits
	ctx    context.Context
	cancel context.CancelFunc
	socket *websocket.Conn
	outbox *outbox
	// sendMu is held from choosing a live event until it is written, so that none follows the
	// answer to the message that closed or replaced its subscription.
	sendMu     sync.Mutex
	writeTimer *time.Timer  // runs during a write, and ends the connection
	handled    atomic.Int64 // goes up before and after each message: odd while one is being handled

	subscriptions             map[subscriptionName]*subscription
	values                    int // in their filters
	events, queries, messages Bucket
}

func serveConnection(r *Relay, socket *websocket.Conn) {
	bounds := r.options.Limits()
	socket.SetReadLimit(int64(bounds.MessageSize))
	ctx, cancel := context.WithCancel(r.ctx)
	writeTimer := time.AfterFunc(writeTimeout, cancel)
	writeTimer.Stop()
	c := &connection{
		relay: r, RelayOptions: r.options, limits: bounds,
		ctx: ctx, cancel: cancel, socket: socket, writeTimer: writeTimer,
		outbox:        &outbox{max: bounds.Backlog, drop: cancel, wake: make(chan struct{}, 1)},
		subscriptions: map[subscriptionName]*subscription{},
	}
	context.AfterFunc(c.ctx, func() { _ = socket.CloseNow() }) // which ends any read or write
	var helpers sync.WaitGroup
	defer func() {
		c.cancel()
		helpers.Wait()
		for name := range c.subscriptions {
			c.unsubscribe(name)
		}
	}()
	helpers.Go(c.deliver)
	helpers.Go(c.keepAlive)
	for {
		_, data, err := socket.Read(context.Background())
		if err != nil {
			return
		}
		c.handled.Add(1)
		c.handle(data)
		c.handled.Add(1)
	}
}

func (c *connection) handle(data []byte) {
	allowed := c.messages.Take(c.Now(), c.limits.MessagesPerMinute)
	m, err := parseMessage(data)
	switch {
	case !allowed:
		_ = c.socket.Close(websocket.StatusPolicyViolation, tooMany("messages", c.limits.MessagesPerMinute))
	case err != nil:
		c.send(noticeReply("invalid: " + err.Error()))
	case m.verb == "EVENT":
		c.handleEvent(m)
	case m.verb == "REQ", m.verb == "CLOSE":
		c.handleSubscription(m)
	default:
		c.send(noticeReply(fmt.Sprintf("invalid: %.40q is not supported; this relay takes EVENT, REQ and CLOSE", m.verb)))
	}
}

func tooMany(what string, limit int) string {
	return fmt.Sprintf("rate-limited: a connection may send %d %s a minute", limit, what)
}

func (c *connection) handleEvent(m message) {
	if id, ok := m.eventID(); ok {
		c.send(okReply(id, c.acceptEvent(m.args[0])))
	} else {
		c.send(noticeReply("invalid: an event must be a JSON object with an id"))
	}
}

func (c *connection) acceptEvent(data []byte) Verdict {
	if !c.events.Take(c.Now(), c.limits.EventsPerMinute) {
		return Verdict{Message: tooMany("events", c.limits.EventsPerMinute)}
	}
	if limits.Bytes(len(data)) > c.limits.EventSize {
		return Invalid("the event exceeds the limit of %s (the server's grasp.event_size)", c.limits.EventSize)
	}
	e, err := ParseEvent(data)
	if err == nil {
		err = e.Verify()
	}
	switch {
	case err != nil:
		return Invalid("%v", err)
	case len(e.Tags) > maxTags:
		return Invalid("an event may have at most %d tags", maxTags)
	case e.CreatedAt > Time(c.Now().Add(maxClockSkew).Unix()):
		return Invalid("created_at is more than %.0f minutes ahead; check your clock", maxClockSkew.Minutes())
	}
	// A client that hangs up does not stop its event half way.
	verdict, err := c.Accept(c.relay.ctx, e)
	if err != nil {
		c.Log.Error("cannot take a Nostr event", "event", e.ID, "error", err)
		return Verdict{Message: "error: the server could not store the event; try again later"}
	}
	return verdict
}

func (c *connection) send(data []byte) {
	c.sendMu.Lock()
	defer c.sendMu.Unlock()
	c.write(data)
}

// write needs c.sendMu. One timer for the connection costs far less than a context for each event.
func (c *connection) write(data []byte) {
	c.writeTimer.Reset(writeTimeout)
	defer c.writeTimer.Stop()
	if c.socket.Write(context.Background(), websocket.MessageText, data) != nil {
		c.cancel()
	}
}

// deliver sends live events until the connection ends.
func (c *connection) deliver() {
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-c.outbox.wake:
			for c.deliverNext() {
			}
		}
	}
}

func (c *connection) deliverNext() bool {
	c.sendMu.Lock()
	defer c.sendMu.Unlock()
	d, ok := c.outbox.next()
	if ok {
		c.write(appendEventReply(make([]byte, 0, len(d.item.json)+96), d.sub.name, d.item.json))
	}
	return ok
}

// keepAlive keeps proxies from closing a quiet connection, and ends one whose client is gone.
func (c *connection) keepAlive() {
	ticker := time.NewTicker(pingInterval)
	defer ticker.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-ticker.C:
		}
		before := c.handled.Load()
		ctx, cancel := context.WithTimeout(c.ctx, 2*pingInterval)
		err := c.socket.Ping(ctx)
		cancel()
		// A pong is read only between messages, so its absence proves nothing while there are any.
		if err != nil && before%2 == 0 && c.handled.Load() == before {
			c.cancel()
		}
	}
}
