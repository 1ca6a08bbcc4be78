package webhook

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"io/fs"

	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/records/database"
)

// Recover is for a server that has the database to itself, before it takes pushes: it resolves the
// unconfirmed messages before any ref can move again, and makes every message due.
func (o *Outbox) Recover(ctx context.Context) error {
	if _, err := o.DB.ExecNoSync(ctx, `UPDATE webhook_outbox SET due = 0`); err != nil {
		return err
	}
	unconfirmed, err := database.Collect(ctx, o.DB, scanMessage, selectMessages+`WHERE confirmed = 0`)
	for i := range unconfirmed {
		if _, err := o.confirmFromRefs(ctx, &unconfirmed[i]); err != nil {
			o.Log.Warn("could not settle a webhook yet", "id", unconfirmed[i].id, "error", err)
		}
	}
	return err
}

const selectMessages = `SELECT id, repo_id, endpoint, body, confirmed, attempts, due FROM webhook_outbox `

func scanMessage(rows *sql.Rows, m *message) error {
	return rows.Scan(&m.id, &m.repo, &m.endpoint, &m.body, &m.confirmed, &m.attempts, &m.due)
}

// confirmFromRefs confirms the part of a staged message whose refs have moved, and drops the rest.
// It reports whether the message is now the caller's to send.
func (o *Outbox) confirmFromRefs(ctx context.Context, m *message) (bool, error) {
	var e event
	if err := json.Unmarshal(m.body, &e); err != nil {
		return false, err
	}
	var landed []Update
	err := o.View(ctx, m.repo, e.Repo, func(view *repo.Snapshot) error {
		for _, u := range e.Updates {
			if ok, err := hasLanded(ctx, view, u); err != nil {
				return err
			} else if ok {
				landed = append(landed, u)
			}
		}
		return nil
	})
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	if landed == nil {
		_, err := o.DB.ExecNoSync(ctx, `DELETE FROM webhook_outbox WHERE id = $1 AND confirmed = 0`, string(m.id))
		return false, err
	}
	e.Updates = landed
	if m.body, err = json.Marshal(e); err != nil {
		return false, err
	}
	changed, err := o.DB.ExecNoSync(ctx, `UPDATE webhook_outbox SET confirmed = 1, body = $1 WHERE id = $2 AND confirmed = 0`, m.body, string(m.id))
	return changed == 1, err
}

// hasLanded reports whether a ref is at an update's new id, or has gone on from there.
func hasLanded(ctx context.Context, view *repo.Snapshot, u Update) (bool, error) {
	ref, exists := view.Refs.Get(u.Ref)
	switch {
	case !exists || u.New.IsZero():
		return !exists && u.New.IsZero(), nil
	case ref.ID == u.New || ref.ID == u.Old:
		return ref.ID == u.New, nil
	}
	for _, id := range []object.ID{u.New, ref.ID} {
		if kind, _, err := view.Stat(id); errors.Is(err, object.ErrMissing) {
			return false, nil
		} else if kind != object.TypeCommit {
			return false, err
		}
	}
	return view.IsAncestor(ctx, u.New, ref.ID)
}
