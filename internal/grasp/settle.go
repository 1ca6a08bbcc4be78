package grasp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"

	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/nostr"
)

// mirrorsPerTurn keeps strangers' mirrors from holding up a maintainer. The sweep does the rest.
const mirrorsPerTurn = 16

// A turn is one holder's time with a project's lock. Its project is always the current one.
type turn struct {
	s   *Service
	ctx context.Context
	*project
	messages   io.Writer           // to whoever is waiting for the turn to end
	refusals   map[nostr.ID]string // why the gate refused held states
	mirrors    int                 // aligned so far
	unfinished bool                // something is left for the sweep
}

func (s *Service) inProject(ctx context.Context, id identifier, work func(*turn) error) error {
	return s.locked(ctx, projectLock(id), func() error {
		p, err := s.load(ctx, id)
		if err != nil {
			return err
		}
		return work(&turn{s: s, ctx: ctx, project: p, messages: io.Discard, refusals: map[nostr.ID]string{}})
	})
}

// write commits a change to the project, and loads the result.
func (t *turn) write(change func(*edit)) error {
	err := t.s.write(t.ctx, func(ed *edit) {
		ed.touch(t.identifier)
		change(ed)
	})
	if err != nil {
		return err
	}
	p, err := t.s.load(t.ctx, t.identifier)
	if err == nil {
		t.project = p
	}
	return err
}

// settle brings the project's repositories and shelves into line with its events.
func (t *turn) settle() error {
	t.unfinished = false
	t.mirrors = 0
	t.eachCopy(t.prepare)
	if err := t.reshelveStates(); err != nil {
		return err
	}
	for _, s := range t.states {
		t.postpone(t.tryRelease(s), slog.String("state", s.ID.String()))
	}
	t.eachCopy(t.align)
	t.eachCopy(t.followHead)
	return t.finish()
}

func (t *turn) eachCopy(work func(*hostedCopy) error) {
	for _, c := range t.copies {
		t.postpone(work(c), slog.String("repo", string(c.path)))
	}
}

// postpone leaves failed work to the sweep: one damaged repository must not stop all that share its identifier.
func (t *turn) postpone(err error, subject slog.Attr) {
	if err == nil {
		return
	}
	t.unfinished = true
	if t.ctx.Err() == nil {
		t.s.Log.Error("GRASP work failed, and will be tried again", subject, "error", err)
	}
}

// prepare does on disk what going online or offline asks for.
func (t *turn) prepare(c *hostedCopy) error {
	switch {
	case !c.prepared && c.online():
		return t.markPrepared(c, t.s.create(t.ctx, c.path))
	case !c.prepared:
		return t.retire(c)
	case !c.online() && c.offlineUntil <= t.s.in(0):
		return t.discard(c)
	}
	return nil
}

func (t *turn) markPrepared(c *hostedCopy, failure error) error {
	if failure != nil {
		return failure
	}
	return t.write(func(ed *edit) { ed.exec(`UPDATE grasp_copies SET prepared = 1 WHERE path = $1`, string(c.path)) })
}

// retire follows a copy's going offline. Only one that has branches or tags is worth keeping.
func (t *turn) retire(c *hostedCopy) error {
	if a := t.announcements[c.owner]; a == nil || a.shelf != served {
		if err := t.s.withdrawThreads(t.ctx, t.identifier.address(kindAnnouncement, c.owner)); err != nil {
			return err
		}
	}
	empty := false
	err := t.s.look(t.ctx, c.path, func(view *repo.Snapshot) error {
		empty = len(new(listing).changes(view.Refs)) == 0
		return nil
	})
	if empty {
		return t.discard(c)
	}
	return t.markPrepared(c, err)
}

func (t *turn) discard(c *hostedCopy) error {
	e, err := t.s.Repos.Find(t.ctx, c.path)
	if err == nil {
		err = t.s.Repos.Delete(t.ctx, e)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("delete %s: %w", c.path, err)
	}
	return t.write(func(ed *edit) {
		ed.exec(`DELETE FROM grasp_uploads WHERE path = $1`, string(c.path))
		ed.exec(`DELETE FROM grasp_copies WHERE path = $1`, string(c.path))
	})
}

// reshelveStates withdraws the states whose authors maintain nothing here any more, and gives
// those whose authors do again another turn at the gate.
func (t *turn) reshelveStates() error {
	maintains := map[nostr.PubKey]bool{}
	for _, c := range t.copies {
		for _, key := range c.maintainers {
			maintains[key] = true
		}
	}
	misplaced := keep(t.states, func(s *state) bool {
		return s.shelf == served && !maintains[s.PubKey] || s.shelf == withdrawn && maintains[s.PubKey]
	})
	if len(misplaced) == 0 {
		return nil
	}
	return t.write(func(ed *edit) {
		for _, s := range misplaced {
			if s.shelf == served {
				ed.move(s.entry(), withdrawn)
			} else {
				ed.move(s.entry(), held)
			}
		}
	})
}

// align applies to a copy its winning state, if that has changed.
func (t *turn) align(c *hostedCopy) error {
	winner := t.winner(c)
	switch {
	case winner == nil && !c.applied.IsZero() && c.online():
		return t.leaveStateless(c)
	case winner == nil || winner.ID == c.applied:
		return nil
	case c.isMirror() && t.mirrors >= mirrorsPerTurn:
		t.unfinished = true
		return nil
	}
	result, err := t.apply(winner, []*hostedCopy{c})
	if err != nil || result.refusal == "" && len(result.aligned) == 0 {
		return err
	}
	if c.isMirror() {
		t.mirrors++
	}
	if result.refusal == "" {
		return t.release(winner, result.aligned)
	}
	t.s.Log.Warn("a repository refused its Nostr state", "repo", c.path, "state", winner.ID, "reason", result.refusal)
	return t.write(func(ed *edit) { ed.setApplied(c, winner.ID) })
}

// leaveStateless keeps the refs of a copy that has lost its last state. If that was by deletion,
// its announcement waits for a new one as it did for the first.
func (t *turn) leaveStateless(c *hostedCopy) error {
	return t.write(func(ed *edit) {
		ed.setApplied(c, noState)
		if a := t.announcements[c.owner]; a.live() && t.state(c.applied) == nil {
			ed.move(a.entry(), held)
		}
	})
}

// followHead moves HEAD for the best state whose default branch is in place, served or not.
func (t *turn) followHead(c *hostedCopy) error {
	for _, s := range t.candidates(c) {
		if s.head == "" {
			continue
		}
		if s.head == c.head {
			break
		}
		if pointed, err := t.pointHead(c, s); pointed || err != nil {
			return err
		}
	}
	return nil
}

func (t *turn) pointHead(c *hostedCopy, s *state) (pointed bool, err error) {
	err = t.s.look(t.ctx, c.path, func(view *repo.Snapshot) error {
		if pointed = s.says(s.head, refValue(view, s.head)); !pointed {
			return nil
		}
		if head, _ := view.Refs.Resolve(refs.Head); head.Target == s.head {
			return nil
		}
		update := refs.Update{Name: refs.Head, Target: s.head, SkipOldCheck: true}
		return errors.Join(view.Repo().Commit(t.ctx, repo.Change{Transaction: refs.Transaction{Updates: []refs.Update{update}}})...)
	})
	if err != nil || !pointed {
		return false, err
	}
	return true, t.write(func(ed *edit) {
		ed.exec(`UPDATE grasp_copies SET head = $1 WHERE path = $2`, string(s.head), string(c.path))
	})
}

// finish tells the sweep that it need not come. While a state is held it must: a crash may fall
// between the push that completes the state and its release.
func (t *turn) finish() error {
	if t.unfinished || first(t.states, func(s *state) bool { return s.shelf == held }) != nil {
		return nil
	}
	query := `UPDATE grasp_projects SET unsettled = 0 WHERE project = $1 AND revision = $2 AND unsettled = 1`
	if len(t.announcements)+len(t.states)+len(t.copies) == 0 {
		query = `DELETE FROM grasp_projects WHERE project = $1 AND revision = $2`
	}
	return t.s.write(t.ctx, func(ed *edit) { ed.exec(query, t.identifier.digest(), int64(t.revision)) })
}
