package webhook

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"packd/internal/config"
	"packd/internal/records/database"
)

const (
	pollTime    = time.Second // for retries, and for the messages of other nodes
	firstRetry  = time.Second
	maxRetry    = time.Hour
	giveUpAfter = 3 * 24 * time.Hour
	expireEvery = time.Hour
)

// Run delivers messages until ctx ends. Each endpoint has a sender of its own, so a slow one holds
// up no other.
func (o *Outbox) Run(ctx context.Context) {
	var senders sync.WaitGroup
	defer senders.Wait()
	var busy sync.Map
	poll, expire := time.NewTicker(pollTime), time.NewTicker(expireEvery)
	defer poll.Stop()
	defer expire.Stop()
	for {
		for _, hook := range o.Config.Current().Webhooks {
			if _, running := busy.LoadOrStore(hook.URL, true); !running {
				senders.Go(func() {
					defer busy.Delete(hook.URL)
					o.logFailure(ctx, o.drain(ctx, hook.URL))
				})
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-expire.C:
			o.logFailure(ctx, o.expire(ctx))
		case <-poll.C:
		case <-o.wake:
		}
	}
}

func (o *Outbox) logFailure(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		o.Log.Error("the webhook outbox failed", "error", err)
	}
}

// drain sends an endpoint's messages until none is due, or the endpoint is no longer configured.
func (o *Outbox) drain(ctx context.Context, url config.ServiceURL) error {
	for {
		hook, ok := o.endpoint(url)
		if !ok {
			return nil
		}
		due, err := database.Collect(ctx, o.DB, scanMessage, selectMessages+`WHERE endpoint = $1 AND due <= $2 ORDER BY due, serial LIMIT 1`,
			string(keyOf(url)), o.now().UnixMilli())
		if err != nil {
			return fmt.Errorf("look for due messages to %s: %w", url, err)
		}
		if len(due) == 0 {
			return nil
		}
		if err := o.attempt(ctx, hook, due[0]); err != nil {
			return fmt.Errorf("process the message %s to %s: %w", due[0].id, url, err)
		}
	}
}

func (o *Outbox) endpoint(url config.ServiceURL) (config.Webhook, bool) {
	for _, hook := range o.Config.Current().Webhooks {
		if hook.URL == url {
			return hook, true
		}
	}
	return config.Webhook{}, false
}

// attempt first claims the message by rescheduling it for longer than sending can take: of several
// nodes one wins, and if that one dies the message falls due again.
func (o *Outbox) attempt(ctx context.Context, hook config.Webhook, m message) error {
	claimed, err := o.reschedule(ctx, &m, hook.Timeout+writeTime)
	if claimed && !m.confirmed {
		claimed, err = o.confirmFromRefs(ctx, &m)
	}
	if !claimed {
		return err
	}
	failure := send(ctx, hook, m)
	if failure == nil {
		_, err = o.DB.ExecNoSync(context.WithoutCancel(ctx), `DELETE FROM webhook_outbox WHERE id = $1`, string(m.id))
		return err
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	m.attempts++
	pause := backOff(m.attempts)
	o.Log.Warn("a webhook was not delivered", "to", hook.URL.String(), "id", m.id, "attempt", m.attempts, "retry_in", pause, "error", failure)
	_, err = o.reschedule(ctx, &m, pause)
	return err
}

// reschedule makes a message due after a pause. It reports false if another node has changed the row.
func (o *Outbox) reschedule(ctx context.Context, m *message, pause time.Duration) (bool, error) {
	due := o.now().Add(pause).UnixMilli()
	changed, err := o.DB.ExecNoSync(ctx, `UPDATE webhook_outbox SET due = $1, attempts = $2 WHERE id = $3 AND due = $4`, due, m.attempts, string(m.id), m.due)
	m.due = due
	return changed == 1 && err == nil, err
}

// backOff doubles with each failure. Its jitter spreads the retries after an outage.
func backOff(attempts int) time.Duration {
	pause := min(firstRetry<<min(attempts-1, 20), maxRetry)
	return (pause - rand.N(pause/4)).Round(time.Millisecond)
}

func send(ctx context.Context, hook config.Webhook, m message) error {
	ctx, cancel := context.WithTimeout(ctx, hook.Timeout)
	defer cancel()
	response, err := Post(ctx, hook.URL, hook.Secret, m.id, m.body)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, 64<<10) // so that the connection can be used again
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("the endpoint answered %d", response.StatusCode)
	}
	return nil
}

// expire gives up on old messages, including those for endpoints that are no longer configured.
func (o *Outbox) expire(ctx context.Context) error {
	dropped, err := o.DB.ExecNoSync(ctx, `DELETE FROM webhook_outbox WHERE created < $1`, o.now().Add(-giveUpAfter).UnixMilli())
	if dropped > 0 {
		o.Log.Error("gave up on webhooks", "count", dropped, "after", giveUpAfter)
	}
	if err != nil {
		return fmt.Errorf("delete the expired messages: %w", err)
	}
	return nil
}
