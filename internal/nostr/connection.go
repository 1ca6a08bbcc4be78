package nostr

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"packd/internal/base/jsoncount"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
)

// A connection handles its client's messages one at a time, so answers keep the order of
// requests and a client that does not read them slows only itself.
type connection struct {
	relay *Relay
	RelayOptions
	limits Limits
	ctx    context.Context
	cancel context.CancelCauseFunc // ends the connection; see socket.end
	socket socket
	outbox *outbox
	job    *throttle.Job
	memory *throttle.Reservation // for the message that is being handled
	// nextMessage waits for the message after the one that is being handled. Its result stays until read takes it.
	nextMessage func() (io.Reader, error)
	// sendMu is held from choosing a live event until it is written, so that none follows the
	// answer to the message that closed or replaced its subscription.
	sendMu     sync.Mutex
	writeTimer *time.Timer  // runs during a write, and ends the connection
	handled    atomic.Int64 // goes up before and after each message: odd while one is being handled

	subscriptions             map[subscriptionName]*subscription
	values                    int                   // in their filters
	filterMemory              *throttle.Reservation // for those
	events, queries, messages Bucket
}

// serveConnection returns why the connection ended.
func serveConnection(request context.Context, r *Relay, socket socket) error {
	bounds := r.options.Limits()
	socket.SetReadLimit(int64(bounds.MessageSize))
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(request)) // which has the job
	stop := func() { cancel(nil) }
	defer context.AfterFunc(r.ctx, stop)()
	writeTimer := time.AfterFunc(writeTimeout, stop)
	writeTimer.Stop()
	c := &connection{
		relay: r, RelayOptions: r.options, limits: bounds,
		ctx: ctx, cancel: cancel, socket: socket, writeTimer: writeTimer,
		job: throttle.From(ctx), memory: throttle.NewReservation(ctx), filterMemory: throttle.NewReservation(ctx),
		outbox:        newOutbox(ctx, cancel, bounds.Backlog),
		subscriptions: map[subscriptionName]*subscription{},
	}
	var helpers sync.WaitGroup
	defer func() {
		stop()
		for name := range c.subscriptions {
			c.unsubscribe(name)
		}
		helpers.Wait()
	}()
	helpers.Go(c.deliver)
	helpers.Go(func() {
		c.keepAlive()
		socket.end(context.Cause(ctx))
	})
	cancel(c.handleMessages())
	return context.Cause(ctx)
}

func (c *connection) handleMessages() error {
	c.nextMessage = sync.OnceValues(c.awaitMessage)
	for c.ctx.Err() == nil {
		data, err := c.read()
		if excess, ok := errors.AsType[*limits.Error](err); ok {
			c.send(noticeReply("error: " + excess.Error()))
		}
		if err != nil {
			return err
		}
		c.handled.Add(1)
		c.handle(data)
		c.handled.Add(1)
		c.memory.Release()
	}
	return nil
}

func (c *connection) awaitMessage() (io.Reader, error) {
	_, source, err := c.socket.Reader(context.Background())
	if err != nil {
		c.cancel(err)
	}
	return source, err
}

// watchForHangUp notices a closed socket during long work, unless the client has sent another message first.
func (c *connection) watchForHangUp() (stop func() bool) {
	next := c.nextMessage
	return time.AfterFunc(watchAfter, func() { _, _ = next() }).Stop
}

// transfer runs a read or a write. If the connection is cut off for its memory, it is closed.
func (c *connection) transfer(run func() error) (err error) {
	cutOff := func(time.Time) error {
		c.cancel(c.job.CutOff())
		return nil
	}
	jobErr := c.job.Transfer(cutOff, func() { err = run() })
	if jobErr != nil {
		c.cancel(jobErr)
	}
	return cmp.Or(jobErr, err)
}

// messageReader is the rest of one message.
type messageReader struct {
	connection *connection
	source     io.Reader
}

func (r messageReader) Read(buf []byte) (n int, err error) {
	err = r.connection.transfer(func() (err error) {
		n, err = r.source.Read(buf)
		return err
	})
	return n, err
}

func (c *connection) read() ([]byte, error) {
	message := messageReader{connection: c}
	err := c.transfer(func() (err error) {
		message.source, err = c.nextMessage()
		return err
	})
	if err != nil {
		return nil, err
	}
	c.nextMessage = sync.OnceValues(c.awaitMessage)
	return c.memory.ReadAll(c.ctx, message)
}

// parse counts what a message lists before it holds that.
func (c *connection) parse(data []byte) (message, error) {
	values := jsoncount.Values(data)
	if values > maxMessageValues {
		return message{}, fmt.Errorf("a message may list at most %d values", maxMessageValues)
	}
	if err := c.memory.Add(c.ctx, limits.Bytes(messageCopies*len(data)+valueMemory*values)); err != nil {
		return message{}, err
	}
	return parseMessage(data)
}

func (c *connection) handle(data []byte) {
	allowed := c.messages.Take(c.Now(), c.limits.MessagesPerMinute)
	m, err := c.parse(data)
	switch {
	case !allowed:
		c.cancel(dismissal{websocket.StatusPolicyViolation, tooMany("messages", c.limits.MessagesPerMinute)})
	case errors.As(err, new(*limits.Error)):
		c.send(noticeReply("error: " + err.Error()))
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
	if c.ctx.Err() != nil {
		return
	}
	err := c.transfer(func() error {
		c.writeTimer.Reset(writeTimeout)
		defer c.writeTimer.Stop()
		return c.socket.Write(context.Background(), websocket.MessageText, data)
	})
	if err != nil {
		c.cancel(err)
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
	if !ok {
		return false
	}
	size := d.item.size()
	c.write(appendEventReply(make([]byte, 0, size), d.sub.name, d.item.json))
	c.outbox.written(size)
	return true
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
			c.cancel(err)
		}
	}
}
