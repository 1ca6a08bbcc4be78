package ledger

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

const channel = "packd"

// Notify sends a short message to every Listener, this node's included.
func (l *Ledger) Notify(ctx context.Context, message string) error {
	return l.exec(ctx, `SELECT pg_notify($1, $2)`, channel, message)
}

// Listener hears the messages sent since it was made, in order.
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

// Next waits for a message. During a long silence it checks that the connection is alive.
func (l *Listener) Next(ctx context.Context) (string, error) {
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
