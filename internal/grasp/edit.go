package grasp

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"

	"packd/internal/nostr"
)

// An edit is one transaction. After its first failure, its methods do nothing.
type edit struct {
	s      *Service
	ctx    context.Context
	tx     *sql.Tx
	err    error
	served []*nostr.Event // those that it begins to serve
}

// write commits a change, and then tells subscribers of the events that it began to serve.
// The change may use the database through the edit alone.
func (s *Service) write(ctx context.Context, change func(*edit)) error {
	e := &edit{s: s, ctx: ctx}
	err := s.DB.Transact(ctx, func(tx *sql.Tx) error {
		e.tx = tx
		change(e)
		return e.err
	})
	if err != nil {
		return fmt.Errorf("update the GRASP records: %w", err)
	}
	for _, event := range e.served {
		s.relay.Broadcast(event)
		if s.Peers != nil {
			s.Peers.NotifyStored(ctx, event.ID)
		}
	}
	return nil
}

func (e *edit) exec(query string, args ...any) {
	if e.err == nil {
		_, e.err = e.tx.ExecContext(e.ctx, query, args...)
	}
}

// touch gives a project a new revision, and marks it unsettled, so that the sweep finishes the work after a crash.
func (e *edit) touch(id identifier) {
	e.exec(`INSERT INTO grasp_projects (project, identifier, revision, unsettled) VALUES ($1, $2, $3, 1)
		ON CONFLICT (project) DO UPDATE SET revision = excluded.revision, unsettled = 1`, id.digest(), string(id), rand.Int64())
}

// put stores an event, whatever status it had before.
func (e *edit) put(event *nostr.Event, at nostr.Placement) {
	e.remove(event)
	if e.err == nil {
		e.err = e.s.store.Add(e.ctx, e.tx, event, at)
	}
	if at.Status == served {
		e.served = append(e.served, event)
	}
}

// setStatus changes an event's status, or restarts its expiry if the status is the same. It reports
// false, and does nothing, if the event no longer has entry's status.
func (e *edit) setStatus(entry nostr.Entry, to nostr.Status) (moved bool) {
	if e.err == nil {
		moved, e.err = e.s.store.Move(e.ctx, e.tx, entry, e.s.placement(to))
	}
	if moved && to == served && entry.Status != served {
		e.served = append(e.served, entry.Event)
	}
	return moved
}

func (e *edit) remove(event *nostr.Event) {
	if e.err == nil {
		e.err = e.s.store.Remove(e.ctx, e.tx, event)
	}
}

// takeOffline stops serving a copy, if there is one. It is deleted once the retention has passed.
func (e *edit) takeOffline(c *hostedCopy) {
	if c.online() {
		e.exec(`UPDATE grasp_copies SET offline_until = $1, prepared = 0, applied = $2 WHERE path = $3`,
			int64(e.s.deadline(retention)), noState[:], string(c.path))
	}
}

var noState nostr.ID

func (e *edit) setApplied(c *hostedCopy, id nostr.ID) {
	e.exec(`UPDATE grasp_copies SET applied = $1 WHERE path = $2`, id[:], string(c.path))
}

// renew restarts the expiry of the copies' held announcements.
func (e *edit) renew(p *project, copies ...*hostedCopy) {
	for _, c := range copies {
		if a := p.announcements[c.owner]; a != nil && a.status == held {
			e.setStatus(a.entry(), held)
		}
	}
}
