package ledger

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

const channel = "packd"

// pieceSize keeps a notification below PostgreSQL's 8,000 bytes, in base64.
const pieceSize = 5000

// Notify sends a message to every Listener, this node's included. It goes in pieces that are numbered
// down to 1, and in one transaction, whose notifications arrive together.
func (l *Ledger) Notify(ctx context.Context, message string) error {
	var batch pgx.Batch
	pieces := slices.Collect(slices.Chunk([]byte(message), pieceSize))
	for i, piece := range pieces {
		batch.Queue(`SELECT pg_notify($1, $2)`, channel, fmt.Sprint(len(pieces)-i, " ", base64.StdEncoding.EncodeToString(piece)))
	}
	return send(ctx, l.pool, &batch, quickTimeout)
}

// Listener receives the messages sent since it was made, in order.
type Listener struct{ conn *pgx.Conn }

// Listen opens a connection of its own. Close the result.
func (l *Ledger) Listen(ctx context.Context) (*Listener, error) {
	conn, err := pgx.ConnectConfig(ctx, l.pool.Config().ConnConfig)
	if err != nil {
		return nil, translate(err)
	}
	if _, err := conn.Exec(ctx, `LISTEN `+channel); err != nil {
		conn.Close(ctx)
		return nil, translate(err)
	}
	return &Listener{conn}, nil
}

// Next waits for a message.
func (l *Listener) Next(ctx context.Context) (string, error) {
	for message := []byte(nil); ; {
		payload, err := l.nextPiece(ctx)
		if err != nil {
			return "", err
		}
		number, piece, _ := strings.Cut(payload, " ")
		if message, err = base64.StdEncoding.AppendDecode(message, []byte(piece)); err != nil || number == "1" {
			return string(message), err
		}
	}
}

// nextPiece checks during a long silence that the connection is alive.
func (l *Listener) nextPiece(ctx context.Context) (string, error) {
	for {
		waiting, cancel := context.WithTimeout(ctx, 3*quickTimeout)
		notification, err := l.conn.WaitForNotification(waiting)
		silent := waiting.Err() != nil && ctx.Err() == nil
		cancel()
		if err == nil {
			return notification.Payload, nil
		}
		if silent {
			err = l.ping(ctx, quickTimeout)
		}
		if err != nil {
			return "", translate(err)
		}
	}
}

func (l *Listener) ping(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return l.conn.Ping(ctx)
}

// Close ends the connection. It may be called more than once.
func (l *Listener) Close() { l.conn.Close(context.Background()) }
