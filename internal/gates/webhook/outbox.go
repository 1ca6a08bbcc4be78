package webhook

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/repo"
	"packd/internal/records/database"
)

const (
	// confirmTime is how long a push has to confirm its rows before it is assumed to have crashed.
	confirmTime = time.Minute
	writeTime   = 10 * time.Second
)

// event is the body of a webhook.
type event struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Push
}

// Options are what an Outbox works with.
type Options struct {
	DB     *database.DB
	Config *config.Live
	Log    *slog.Logger
	// View calls use with a repository as it now is. A missing one is fs.ErrNotExist.
	// Messages from format version 1 have no id, and only for those does the path count.
	View func(ctx context.Context, id ident.RepoID, path ident.Repo, use func(*repo.Snapshot) error) error
}

// Outbox is the gate that records a message for each [[webhook]], and the worker that delivers them.
//
// A message is on disk before the refs move, so none is lost when the server dies just after it
// has said ok. It is confirmed once they have moved. If a crash prevents that, the refs show what landed.
type Outbox struct {
	gate.AllowAll
	Options
	wake chan struct{}
	now  func() time.Time
}

var stagedMessages gate.Key[[]message]

// New needs Schema.
func New(opts Options) *Outbox {
	return &Outbox{Options: opts, wake: make(chan struct{}, 1), now: time.Now}
}

type endpointKey string

func keyOf(url config.ServiceURL) endpointKey {
	sum := sha256.Sum256([]byte(url))
	return endpointKey(fmt.Sprintf("%x", sum[:8]))
}

// message is a row of the outbox.
type message struct {
	id        MessageID
	repo      ident.RepoID
	endpoint  endpointKey
	body      []byte
	confirmed bool
	attempts  int
	due       int64 // in Unix milliseconds
}

// compose returns a message for each endpoint that some update concerns.
func (o *Outbox) compose(ctx context.Context, p *gate.Push) (messages []message, err error) {
	hooks := o.endpointsFor(p.Repo)
	if len(hooks) == 0 {
		return nil, nil
	}
	push, err := Describe(ctx, p)
	if err != nil {
		return nil, fmt.Errorf("describe the push for webhooks: %w", err)
	}
	for _, hook := range hooks {
		e := event{Type: "push", Timestamp: o.now().UTC().Truncate(time.Millisecond), Push: push}
		e.Updates = slices.DeleteFunc(slices.Clone(push.Updates), func(u Update) bool { return !hook.Refs.Match(u.Ref) || u.Old == u.New })
		if len(e.Updates) == 0 {
			continue
		}
		m := message{repo: p.RepoID, endpoint: keyOf(hook.URL)}
		m.id = MessageID(fmt.Sprintf("msg_%s_%s", p.ID, m.endpoint))
		if m.body, err = json.Marshal(e); err != nil {
			return nil, err
		}
		messages = append(messages, m)
	}
	return messages, nil
}

func (o *Outbox) endpointsFor(path ident.Repo) []config.Webhook {
	return slices.DeleteFunc(slices.Clone(o.Config.Current().Webhooks), func(hook config.Webhook) bool { return !hook.Repos.Match(path) })
}

// Inspect arranges for the messages to be staged after every other gate has passed the push.
func (o *Outbox) Inspect(_ context.Context, p *gate.Push) error {
	if len(o.endpointsFor(p.Repo)) > 0 {
		p.BeforeRefs = append(p.BeforeRefs, func(ctx context.Context) error { return o.stage(ctx, p) })
	}
	return nil
}

func (o *Outbox) stage(ctx context.Context, p *gate.Push) error {
	messages, err := o.compose(ctx, p)
	if len(messages) == 0 {
		return err
	}
	stagedMessages.Set(p, messages)
	ctx, cancel := context.WithTimeout(ctx, writeTime)
	defer cancel()
	err = o.DB.Transact(ctx, func(tx *sql.Tx) error { return o.insert(ctx, tx, messages, false) })
	if err != nil {
		return fmt.Errorf("store the push's webhooks: %w", err)
	}
	return nil
}

func (o *Outbox) insert(ctx context.Context, tx *sql.Tx, messages []message, confirmed bool) error {
	now := o.now()
	flag, due := 0, now.Add(confirmTime)
	if confirmed {
		flag = 1
		due = now
	}
	for _, m := range messages {
		_, err := tx.ExecContext(ctx, `INSERT INTO webhook_outbox (id, endpoint, body, confirmed, created, attempts, due, repo_id)
			VALUES ($1, $2, $3, $4, $5, 0, $6, $7) ON CONFLICT (id) DO NOTHING`,
			string(m.id), string(m.endpoint), m.body, flag, now.UnixMilli(), due.UnixMilli(), string(m.repo))
		if err != nil {
			return err
		}
	}
	return nil
}

// Finished replaces the staged messages with what really happened.
func (o *Outbox) Finished(ctx context.Context, p *gate.Push) {
	ctx, cancel := context.WithTimeout(ctx, writeTime)
	defer cancel()
	if err := o.confirm(ctx, p, stagedMessages.Get(p)); err != nil {
		o.Log.Error("could not confirm a push's webhooks", "push", p.ID, "repo", p.Repo, "error", err)
	}
}

func (o *Outbox) confirm(ctx context.Context, p *gate.Push, staged []message) error {
	messages, err := o.compose(ctx, p)
	if err != nil || len(messages)+len(staged) == 0 {
		return err
	}
	defer o.wakeSender()
	transact := o.DB.TransactNoSync // what a power cut undoes here is recovered from the staged rows
	if len(staged) == 0 || slices.ContainsFunc(p.Commands, func(c *gate.Command) bool { return c.Claimed }) {
		transact = o.DB.Transact
	}
	return transact(ctx, func(tx *sql.Tx) error {
		for _, m := range staged {
			if _, err := tx.ExecContext(ctx, `DELETE FROM webhook_outbox WHERE id = $1 AND confirmed = 0`, string(m.id)); err != nil {
				return err
			}
		}
		return o.insert(ctx, tx, messages, true)
	})
}

func (o *Outbox) wakeSender() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}
