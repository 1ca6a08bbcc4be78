package grasp

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/nostr"
)

// An upload is a ref under refs/nostr/ that has not been matched with its event. Its row in
// grasp_uploads is written before the ref, so that none can be left without an expiry.

func pullRef(id nostr.ID) refs.Name { return refs.Name(pullPrefix + id.String()) }

func pullID(name refs.Name) (nostr.ID, error) {
	return nostr.ParseID(strings.TrimPrefix(string(name), pullPrefix))
}

// admitUploads judges a push's pull-request refs, the one write that needs no signature. It returns
// the events of those that have one already.
func (s *Service) admitUploads(ctx context.Context, p *gate.Push, commands []*gate.Command) (known []nostr.Entry, err error) {
	if len(commands) == 0 {
		return nil, nil
	}
	settings := s.Settings()
	var pending int
	if _, err := s.DB.Lookup(ctx, countUploads, []any{string(p.Repo)}, &pending); err != nil {
		return nil, fmt.Errorf("count the pull-request refs that await their events: %w", err)
	}
	for _, c := range commands {
		if !s.takeUpload(p.Repo, settings.PullRequestsPerMinute) {
			c.Refuse("too many pull-request pushes", fmt.Sprintf("A repository takes %d a minute (the server's "+
				"grasp.pull_requests_per_minute). Try again shortly.", settings.PullRequestsPerMinute))
			continue
		}
		entry, err := s.judgeUpload(ctx, p.Repo, c.Update)
		switch refusal, refused := errors.AsType[*gate.Refusal](err); {
		case refused:
			c.Refuse(refusal.Reason, refusal.Advice)
		case err != nil:
			return nil, err
		case entry.Event != nil:
			known = append(known, entry)
		case c.IsCreate():
			pending = s.countUpload(c, pending)
		}
	}
	p.BeforeRefs = append(p.BeforeRefs, func(ctx context.Context) error { return s.recordUploads(ctx, p.Repo, commands, known) })
	return known, nil
}

const countUploads = `SELECT COUNT(*) FROM grasp_uploads WHERE path = $1`

// countUpload refuses a new ref beyond the cap, and returns how many wait now.
func (s *Service) countUpload(c *gate.Command, pending int) int {
	limit := s.Settings().PendingPullRequests
	if pending < limit {
		return pending + 1
	}
	c.Refuse("too many pull-request refs await their events", fmt.Sprintf("A repository keeps %d (the server's "+
		"grasp.pending_pull_requests). Publish your event first, then push.", limit))
	return pending
}

func (s *Service) takeUpload(path ident.Repo, perMinute int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.uploadRates[path] == nil {
		s.uploadRates[path] = &nostr.Bucket{}
	}
	return s.uploadRates[path].Take(s.Now(), perMinute)
}

// judgeUpload returns the ref's event, if that is known, and a *gate.Refusal if the update may not land.
func (s *Service) judgeUpload(ctx context.Context, path ident.Repo, u gate.Update) (nostr.Entry, error) {
	id, err := pullID(u.Ref)
	if err != nil {
		return nostr.Entry{}, &gate.Refusal{Reason: "not an event id", Advice: "Push to refs/nostr/<event-id>: the 64 lowercase " +
			"hexadecimal digits of your pull request's id."}
	}
	entry, err := s.store.Get(ctx, id)
	if err != nil {
		return entry, err
	}
	final := &gate.Refusal{Reason: "a pull request's ref does not change", Advice: "Publish an update to the pull request, " +
		"and push to the ref of that event."}
	switch {
	case entry.Event == nil && !u.Old.IsZero():
		waiting, err := s.DB.Lookup(ctx, `SELECT 1 FROM grasp_uploads WHERE path = $1 AND event = $2`, []any{string(path), id[:]}, new(int))
		if err != nil {
			return entry, fmt.Errorf("look up whether %s awaits its event: %w", u.Ref, err)
		}
		if !waiting {
			return entry, final
		}
		return entry, nil
	case entry.Event == nil:
		return entry, nil
	case !isPull(entry.Kind):
		return entry, &gate.Refusal{Reason: "the event is not a pull request", Advice: fmt.Sprintf("It has kind %d. "+
			"Name the ref after an event of kind 1618 or 1619.", entry.Kind)}
	case u.IsDelete():
		return entry, final
	case u.New != pullTip(entry.Event):
		final.Reason = fmt.Sprintf("pushed %s, but the pull request's tip is %s", u.New, pullTip(entry.Event))
		return entry, final
	}
	return entry, nil
}

// recordUploads counts again, since other pushes may have landed while this one's pack came.
func (s *Service) recordUploads(ctx context.Context, path ident.Repo, commands []*gate.Command, known []nostr.Entry) error {
	hasEvent := map[nostr.ID]bool{}
	for _, entry := range known {
		hasEvent[entry.ID] = true
	}
	return s.write(ctx, func(ed *edit) {
		ed.exec(`UPDATE grasp_copies SET size = size WHERE path = $1`, string(path)) // takes the row's lock
		var pending int
		if ed.err == nil {
			ed.err = ed.tx.QueryRowContext(ctx, countUploads, string(path)).Scan(&pending)
		}
		for _, c := range commands {
			id, _ := pullID(c.Ref) // a pending command has a good name
			if c.Pending() && c.IsCreate() && !hasEvent[id] {
				pending = s.countUpload(c, pending)
			}
			if c.Pending() && !c.IsDelete() {
				ed.expectPull(path, id, s.deadline(uploadTime))
			}
		}
	})
}

func (e *edit) expectPull(path ident.Repo, id nostr.ID, until nostr.Time) {
	e.exec(`INSERT INTO grasp_uploads (path, event, expires) VALUES ($1, $2, $3)
		ON CONFLICT (path, event) DO UPDATE SET expires = excluded.expires`, string(path), id[:], int64(until))
}

func (e *edit) forgetUpload(path ident.Repo, id nostr.ID) {
	e.exec(`DELETE FROM grasp_uploads WHERE path = $1 AND event = $2`, string(path), id[:])
}
