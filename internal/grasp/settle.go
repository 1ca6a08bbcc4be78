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

// mirrorsPerSettle keeps other owners' mirrors from delaying a maintainer. The sweep does the rest.
const mirrorsPerSettle = 16

// A lockedProject is a project while its lock is held. Each write reloads it, so it is always current.
type lockedProject struct {
	s   *Service
	ctx context.Context
	*project
	messages   io.Writer           // to the pusher, if one is waiting
	refusals   map[nostr.ID]string // why the gate refused held states
	mirrors    int                 // aligned so far
	unfinished bool                // something is left for the sweep
}

func (s *Service) withProjectLock(ctx context.Context, id identifier, work func(*lockedProject) error) error {
	return s.locked(ctx, projectLock(id), func() error {
		p, err := s.load(ctx, id)
		if err != nil {
			return err
		}
		return work(&lockedProject{s: s, ctx: ctx, project: p, messages: io.Discard, refusals: map[nostr.ID]string{}})
	})
}

// write commits a change to the project, and loads the result.
func (lp *lockedProject) write(change func(*edit)) error {
	err := lp.s.write(lp.ctx, func(ed *edit) {
		ed.touch(lp.identifier)
		change(ed)
	})
	if err != nil {
		return err
	}
	p, err := lp.s.load(lp.ctx, lp.identifier)
	if err == nil {
		lp.project = p
	}
	return err
}

// settle makes the project's repositories, and the statuses of its events, match those events.
func (lp *lockedProject) settle() error {
	lp.unfinished = false
	lp.mirrors = 0
	lp.eachCopy(lp.prepare)
	if err := lp.updateStateStatuses(); err != nil {
		return err
	}
	for _, s := range lp.states {
		lp.postpone(lp.tryRelease(s), slog.String("state", s.ID.String()))
	}
	lp.eachCopy(lp.align)
	lp.eachCopy(lp.followHead)
	return lp.finish()
}

func (lp *lockedProject) eachCopy(work func(*hostedCopy) error) {
	for _, c := range lp.copies {
		lp.postpone(work(c), slog.String("repo", string(c.path)))
	}
}

// postpone leaves failed work to the sweep: one damaged repository must not stop all that share its identifier.
func (lp *lockedProject) postpone(err error, subject slog.Attr) {
	if err == nil {
		return
	}
	lp.unfinished = true
	if lp.ctx.Err() == nil {
		lp.s.Log.Error("GRASP work failed, and will be tried again", subject, "error", err)
	}
}

// prepare does on disk what going online or offline asks for.
func (lp *lockedProject) prepare(c *hostedCopy) error {
	switch {
	case !c.prepared && c.online():
		return lp.markPrepared(c, lp.s.create(lp.ctx, c.path))
	case !c.prepared:
		return lp.finishOffline(c)
	case !c.online() && c.offlineUntil <= lp.s.unixNow():
		return lp.deleteCopy(c)
	}
	return nil
}

func (lp *lockedProject) markPrepared(c *hostedCopy, failure error) error {
	if failure != nil {
		return failure
	}
	return lp.write(func(ed *edit) { ed.exec(`UPDATE grasp_copies SET prepared = 1 WHERE path = $1`, string(c.path)) })
}

// finishOffline withdraws the threads of a copy that went offline, and deletes it unless it has branches or tags.
func (lp *lockedProject) finishOffline(c *hostedCopy) error {
	if a := lp.announcements[c.owner]; a == nil || a.status != served {
		if err := lp.s.withdrawThreads(lp.ctx, lp.identifier.address(kindAnnouncement, c.owner)); err != nil {
			return err
		}
	}
	empty := false
	err := lp.s.withSnapshot(lp.ctx, c.path, func(view *repo.Snapshot) error {
		empty = len(new(listing).changes(view.Refs)) == 0
		return nil
	})
	if empty {
		return lp.deleteCopy(c)
	}
	return lp.markPrepared(c, err)
}

func (lp *lockedProject) deleteCopy(c *hostedCopy) error {
	e, err := lp.s.Repos.Find(lp.ctx, c.path)
	if err == nil {
		err = lp.s.Repos.Delete(lp.ctx, e)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("delete %s: %w", c.path, err)
	}
	return lp.write(func(ed *edit) {
		ed.exec(`DELETE FROM grasp_uploads WHERE path = $1`, string(c.path))
		ed.exec(`DELETE FROM grasp_copies WHERE path = $1`, string(c.path))
	})
}

// updateStateStatuses withdraws the states whose authors maintain nothing here any more, and holds
// those whose authors are maintainers again, so that they go through the gate once more.
func (lp *lockedProject) updateStateStatuses() error {
	maintains := map[nostr.PubKey]bool{}
	for _, c := range lp.copies {
		for _, key := range c.maintainers {
			maintains[key] = true
		}
	}
	misplaced := keep(lp.states, func(s *state) bool {
		return s.status == served && !maintains[s.PubKey] || s.status == withdrawn && maintains[s.PubKey]
	})
	if len(misplaced) == 0 {
		return nil
	}
	return lp.write(func(ed *edit) {
		for _, s := range misplaced {
			if s.status == served {
				ed.setStatus(s.entry(), withdrawn)
			} else {
				ed.setStatus(s.entry(), held)
			}
		}
	})
}

// align applies to a copy its winning state, if that has changed.
func (lp *lockedProject) align(c *hostedCopy) error {
	winner := lp.winner(c)
	switch {
	case winner == nil && !c.applied.IsZero() && c.online():
		return lp.clearState(c)
	case winner == nil || winner.ID == c.applied:
		return nil
	case c.isMirror() && lp.mirrors >= mirrorsPerSettle:
		lp.unfinished = true
		return nil
	}
	result, err := lp.apply(winner, []*hostedCopy{c})
	if err != nil || result.refusal == "" && len(result.aligned) == 0 {
		return err
	}
	if c.isMirror() {
		lp.mirrors++
	}
	if result.refusal == "" {
		return lp.release(winner, result.aligned)
	}
	lp.s.Log.Warn("a repository refused its Nostr state", "repo", c.path, "state", winner.ID, "reason", result.refusal)
	return lp.write(func(ed *edit) { ed.setApplied(c, winner.ID) })
}

// clearState keeps the refs of a copy that has lost its last state. If that was by deletion,
// its announcement waits for a new one as it did for the first.
func (lp *lockedProject) clearState(c *hostedCopy) error {
	return lp.write(func(ed *edit) {
		ed.setApplied(c, noState)
		if a := lp.announcements[c.owner]; a.live() && lp.state(c.applied) == nil {
			ed.setStatus(a.entry(), held)
		}
	})
}

// followHead moves HEAD for the best state whose default branch is in place, served or not.
func (lp *lockedProject) followHead(c *hostedCopy) error {
	for _, s := range lp.candidates(c) {
		if s.head == "" {
			continue
		}
		if s.head == c.head {
			break
		}
		if pointed, err := lp.pointHead(c, s); pointed || err != nil {
			return err
		}
	}
	return nil
}

func (lp *lockedProject) pointHead(c *hostedCopy, s *state) (pointed bool, err error) {
	err = lp.s.withSnapshot(lp.ctx, c.path, func(view *repo.Snapshot) error {
		if pointed = s.hasValue(s.head, refValue(view, s.head)); !pointed {
			return nil
		}
		if head, _ := view.Refs.Resolve(refs.Head); head.Target == s.head {
			return nil
		}
		update := refs.Update{Name: refs.Head, Target: s.head, SkipOldCheck: true}
		return errors.Join(view.Repo().Commit(lp.ctx, repo.Change{Transaction: refs.Transaction{Updates: []refs.Update{update}}})...)
	})
	if err != nil || !pointed {
		return false, err
	}
	return true, lp.write(func(ed *edit) {
		ed.exec(`UPDATE grasp_copies SET head = $1 WHERE path = $2`, string(s.head), string(c.path))
	})
}

// finish marks the project settled, so the sweep skips it. Not while a state is held: a crash may come
// between the push that completes the state and its release.
func (lp *lockedProject) finish() error {
	if lp.unfinished || first(lp.states, func(s *state) bool { return s.status == held }) != nil {
		return nil
	}
	query := `UPDATE grasp_projects SET unsettled = 0 WHERE project = $1 AND revision = $2 AND unsettled = 1`
	if len(lp.announcements)+len(lp.states)+len(lp.copies) == 0 {
		query = `DELETE FROM grasp_projects WHERE project = $1 AND revision = $2`
	}
	return lp.s.write(lp.ctx, func(ed *edit) { ed.exec(query, lp.identifier.digest(), int64(lp.revision)) })
}
