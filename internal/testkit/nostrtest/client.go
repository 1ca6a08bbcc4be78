package nostrtest

import (
	"context"
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/coder/websocket"

	"packd/internal/nostr"
)

// timeout only ends a test that would otherwise hang.
const timeout = 2 * time.Minute

// Client is one connection to a relay. Any trouble fails the test.
type Client struct {
	t      testing.TB
	Socket *websocket.Conn
	unread []Reply // what came while another answer was awaited
}

// Reply is a message from the relay.
type Reply struct {
	Verb    string
	Subject string // an event id, a subscription id, or the text of a NOTICE
	Event   *nostr.Event
	nostr.Verdict
}

// Dial connects as a web page of another origin would, until the test ends.
func Dial(t testing.TB, url string) *Client {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	options := &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {"https://client.example"}}}
	socket, _, err := websocket.Dial(ctx, url, options) //nolint:bodyclose // the socket owns the body
	if err != nil {
		t.Fatalf("connect to %s: %v", url, err)
	}
	socket.SetReadLimit(-1)
	t.Cleanup(func() { _ = socket.CloseNow() })
	return &Client{t: t, Socket: socket}
}

// Send writes a message as it is.
func (c *Client) Send(text string) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	if err := c.Socket.Write(ctx, websocket.MessageText, []byte(text)); err != nil {
		c.t.Fatalf("send to the relay: %v", err)
	}
}

// Next returns the oldest message that has not been returned yet.
func (c *Client) Next() Reply {
	c.t.Helper()
	if len(c.unread) == 0 {
		return c.read()
	}
	reply := c.unread[0]
	c.unread = c.unread[1:]
	return reply
}

func (c *Client) read() Reply {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	_, data, err := c.Socket.Read(ctx)
	if err != nil {
		c.t.Fatalf("read from the relay: %v", err)
	}
	var reply Reply
	var third json.RawMessage
	err = json.Unmarshal(data, &[]any{&reply.Verb, &reply.Subject, &third, &reply.Message})
	switch {
	case err != nil:
	case reply.Verb == "EVENT":
		reply.Event, err = nostr.ParseEvent(third)
	case reply.Verb == "OK":
		err = json.Unmarshal(third, &reply.OK)
	case reply.Verb == "CLOSED":
		err = json.Unmarshal(third, &reply.Message)
	}
	if err != nil {
		c.t.Fatalf("the relay sent %.200q: %v", data, err)
	}
	return reply
}

// Publish sends an event and returns its OK.
func (c *Client) Publish(e *nostr.Event) nostr.Verdict {
	c.t.Helper()
	data, _ := e.MarshalJSON() // cannot fail
	c.Send(`["EVENT",` + string(data) + `]`)
	for {
		reply := c.read()
		if reply.Verb == "OK" && reply.Subject == e.ID.String() {
			return reply.Verdict
		}
		c.unread = append(c.unread, reply)
	}
}

// Subscribe sends a REQ with filters in JSON, and returns the stored events.
func (c *Client) Subscribe(name, filters string) []*nostr.Event {
	c.t.Helper()
	c.Send(`["REQ","` + name + `",` + filters + `]`)
	var events []*nostr.Event
	for {
		switch reply := c.read(); {
		case reply.Subject != name:
			c.unread = append(c.unread, reply)
		case reply.Verb == "EVENT":
			events = append(events, reply.Event)
		case reply.Verb == "EOSE":
			return events
		default:
			c.t.Fatalf("REQ %s: %s %s", filters, reply.Verb, reply.Message)
		}
	}
}

// Query returns the stored events that match, and closes the subscription.
func (c *Client) Query(filters string) []*nostr.Event {
	c.t.Helper()
	events := c.Subscribe("query", filters)
	c.Send(`["CLOSE","query"]`)
	return events
}

// Serves reports whether the relay gives the event out.
func (c *Client) Serves(e *nostr.Event) bool {
	c.t.Helper()
	return len(c.Query(`{"ids":["`+e.ID.String()+`"]}`)) == 1
}
