package nostr

import (
	"bufio"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/coder/websocket"

	"packd/internal/base/limits"
)

// socket keeps the connection under a WebSocket, since the library lets a client draw out the closing handshake.
type socket struct {
	*websocket.Conn
	raw net.Conn
}

// upgrade notes the connection that the library takes over.
type upgrade struct {
	http.ResponseWriter
	raw net.Conn
}

func (u *upgrade) Hijack() (_ net.Conn, buffers *bufio.ReadWriter, err error) {
	u.raw, buffers, err = http.NewResponseController(u.ResponseWriter).Hijack()
	return u.raw, buffers, err
}

func acceptSocket(w http.ResponseWriter, request *http.Request) (socket, error) {
	u := &upgrade{ResponseWriter: w}
	// Any web page may connect: the socket carries no credentials that a cross-site page could use.
	conn, err := websocket.Accept(u, request, &websocket.AcceptOptions{InsecureSkipVerify: true})
	return socket{conn, u.raw}, err
}

// dismissal is why the relay ends a connection, in the 123 bytes that a close frame has for that.
type dismissal struct {
	code   websocket.StatusCode
	reason string
}

func (d dismissal) Error() string { return d.reason }

// end ends any read or write. It first tells the client the cause, if that is a dismissal or a lack of memory.
func (s socket) end(cause error) {
	if key, _ := limits.KeyOf(cause); limits.IsBusy(cause) {
		cause = dismissal{websocket.StatusTryAgainLater, "error: the server is busy, try again shortly (the server's limits." + string(key) + ")"}
	}
	if d, ok := errors.AsType[dismissal](cause); ok {
		_ = s.raw.SetDeadline(time.Now().Add(closeTimeout))
		_ = s.Close(d.code, d.reason)
	}
	_ = s.CloseNow()
}
