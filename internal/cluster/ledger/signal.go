package ledger

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

const channel = "packd"

// Notify sends a short message to every node that is listening, this one included.
func (l *Ledger) Notify(ctx context.Context, message string) error {
	return l.exec(ctx, `SELECT pg_notify($1, $2)`, channel, message)
}

// Listen calls ready, and then heard for each message in order, until ctx ends or the connection fails.
func (l *Ledger) Listen(ctx context.Context, ready func(), heard func(message string)) error {
	conn, err := pgx.ConnectConfig(ctx, l.pool.Config().ConnConfig)
	if err != nil {
		return translate(err)
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, `LISTEN `+channel); err != nil {
		return translate(err)
	}
	ready()
	for {
		waiting, cancel := context.WithTimeout(ctx, 3*quickTimeout)
		notification, err := conn.WaitForNotification(waiting)
		silent := waiting.Err() != nil && ctx.Err() == nil
		cancel()
		switch {
		case err == nil:
			heard(notification.Payload)
		case silent:
			err = ping(ctx, conn, quickTimeout)
		}
		if err != nil {
			return translate(err)
		}
	}
}

func ping(ctx context.Context, conn *pgx.Conn, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return conn.Ping(ctx)
}
