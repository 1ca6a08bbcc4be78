package grasp

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"packd/internal/base/ident"
	"packd/internal/git/repo"
	"packd/internal/nostr"
	"packd/internal/records/database"
)

// maxExpiries bounds one sweep; the next takes the rest.
const maxExpiries = 20_000

// SweepInterval is how often Sweep is to run.
const SweepInterval = time.Minute

// Sweep finishes unsettled work, such as a crash leaves, and then removes what has expired. One failure does not stop the rest.
func (s *Service) Sweep(ctx context.Context) error {
	if err := s.renewRunningPushes(ctx); err != nil {
		return fmt.Errorf("renew the events of running pushes: %w", err)
	}
	return errors.Join(s.sweepProjects(ctx), s.sweepUploads(ctx), s.sweepEvents(ctx))
}

// each calls do for every item, and joins the failures. Each names the action and its item.
func each[T any](ctx context.Context, action string, items []T, do func(T) error) (failures error) {
	for _, item := range items {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err := do(item); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s %.200q: %w", action, fmt.Sprint(item), err))
		}
	}
	return failures
}

// renewRunningPushes renews, in the database where every node sees it, what this node's pushes depend on.
func (s *Service) renewRunningPushes(ctx context.Context) error {
	s.mu.Lock()
	maps.DeleteFunc(s.uploadRates, func(_ ident.Repo, b *nostr.Bucket) bool { return b.Full(s.Now()) })
	running := keep(slices.Collect(maps.Keys(s.pushes)), func(a *admission) bool { return a.ctx.Err() == nil })
	s.mu.Unlock()
	return s.write(ctx, func(ed *edit) {
		for _, a := range running {
			a.renew(ed)
		}
	})
}

func (s *Service) sweepProjects(ctx context.Context) error {
	ids, err := database.Column[identifier](ctx, s.DB, `SELECT identifier FROM grasp_projects WHERE unsettled = 1
		UNION SELECT p.identifier FROM grasp_copies c JOIN grasp_projects p ON p.project = c.project
		WHERE c.offline_until > 0 AND c.offline_until <= $1`, int64(s.unixNow()))
	if err != nil {
		return fmt.Errorf("list the unsettled identifiers: %w", err)
	}
	return each(ctx, "settle the identifier", ids, func(id identifier) error {
		return s.withProjectLock(ctx, id, (*lockedProject).settle)
	})
}

type upload struct {
	path  ident.Repo
	event nostr.ID
}

func (u upload) String() string { return fmt.Sprintf("%s in %s", pullRef(u.event), u.path) }

func (s *Service) sweepUploads(ctx context.Context) error {
	uploads, err := database.Collect(ctx, s.DB, func(rows *sql.Rows, u *upload) error { return rows.Scan(&u.path, &u.event) },
		`SELECT path, event FROM grasp_uploads`)
	if err != nil {
		return fmt.Errorf("list the pull-request refs that await their events: %w", err)
	}
	return each(ctx, "settle the ref", uploads, func(u upload) error {
		if _, err := s.settlePull(ctx, u.event); err != nil { // a crash may have come between the push and this
			return err
		}
		return s.locked(ctx, pullLock(u.event), func() error { return s.expireUpload(ctx, u) })
	})
}

func (s *Service) expireUpload(ctx context.Context, u upload) error {
	const due = `grasp_uploads WHERE path = $1 AND event = $2 AND expires <= $3`
	args := []any{string(u.path), u.event[:], int64(s.unixNow())}
	if expired, err := s.DB.Lookup(ctx, `SELECT 1 FROM `+due, args, new(int)); !expired {
		return err
	}
	entry, err := s.store.Get(ctx, u.event)
	if err != nil {
		return err
	}
	err = s.withSnapshot(ctx, u.path, func(view *repo.Snapshot) error {
		if entry.Event != nil && isPull(entry.Kind) && refValue(view, pullRef(u.event)) == pullTip(entry.Event) {
			return nil // the event has come just now, or the repository is offline
		}
		return dropPullRef(ctx, view, u.event)
	})
	if err != nil {
		return err
	}
	return s.write(ctx, func(ed *edit) { ed.exec(`DELETE FROM `+due, args...) })
}

func (s *Service) sweepEvents(ctx context.Context) error {
	ids, err := s.store.Expired(ctx, s.unixNow(), maxExpiries)
	if err != nil {
		return err
	}
	return each(ctx, "expire the event", ids, func(id nostr.ID) error {
		entry, err := s.store.Get(ctx, id)
		switch {
		case entry.Event == nil:
			return err
		case ofProject(entry.Kind):
			return s.withProjectLock(ctx, identifierOf(entry.Event), func(lp *lockedProject) error { return lp.expire(id) })
		case isPull(entry.Kind) && entry.Status == held:
			if _, err := s.settlePull(ctx, id); err != nil {
				return err
			}
		}
		return s.locked(ctx, pullLock(id), func() error { return s.expire(ctx, id) })
	})
}

// expired reads an event again, under its lock, and returns it if it is still expired.
func (s *Service) expired(ctx context.Context, id nostr.ID) (entry nostr.Entry, due bool, err error) {
	entry, err = s.store.Get(ctx, id)
	return entry, entry.Event != nil && entry.Expires != nostr.Never && entry.Expires <= s.unixNow(), err
}

func (s *Service) expire(ctx context.Context, id nostr.ID) error {
	entry, due, err := s.expired(ctx, id)
	if !due {
		return err
	}
	return s.write(ctx, func(ed *edit) {
		if entry.Status == served { // the only served events that expire are deletion requests
			ed.setStatus(entry, lapsed)
		} else if ed.setStatus(entry, entry.Status) { // unless it has just been restored
			ed.remove(entry.Event)
		}
	})
}

func (lp *lockedProject) expire(id nostr.ID) error {
	if err := lp.settle(); err != nil { // its data may have come after all
		return err
	}
	entry, due, err := lp.s.expired(lp.ctx, id)
	if !due {
		return err
	}
	err = lp.write(func(ed *edit) {
		if entry.Kind == kindAnnouncement && entry.Status == held {
			ed.setStatus(entry, dormant)
			ed.takeOffline(lp.copyOf(entry.PubKey))
		} else {
			ed.remove(entry.Event)
		}
	})
	if err != nil {
		return err
	}
	return lp.settle()
}
