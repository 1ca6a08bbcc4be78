package grasp

import (
	"fmt"
	"maps"
	"slices"

	"packd/internal/base/display"
	"packd/internal/nostr"
)

const (
	maxHeldStates   = 16 // for each author and identifier
	maxFormerStates = 8
)

func (lp *lockedProject) admitState(e *nostr.Event) (nostr.Verdict, error) {
	if err := lp.reactivate(e.PubKey); err != nil {
		return nostr.Verdict{}, err
	}
	own := keep(lp.states, func(s *state) bool { return s.PubKey == e.PubKey })
	copies := lp.maintainedBy(e.PubKey)
	if len(copies) == 0 {
		return nostr.Invalid("%s maintains no repository %.80q here: announce it first; "+
			"co-maintainers must list each other in their announcements", e.PubKey.Npub(), lp.identifier), nil
	}
	if slices.ContainsFunc(own, func(s *state) bool { return s.status == served && s.Supersedes(e) }) {
		return superseded, nil
	}
	waiting := keep(own, func(s *state) bool { return s.status == held })
	err := lp.write(func(ed *edit) {
		for _, oldest := range waiting[min(len(waiting), maxHeldStates-1):] {
			ed.remove(oldest.Event)
		}
		ed.put(e, lp.s.placement(held))
		ed.renew(lp.project, copies...)
	})
	if err == nil {
		err = lp.settle()
	}
	switch stored := lp.state(e.ID); {
	case lp.refusals[e.ID] != "":
		return nostr.Blocked("%s", lp.refusals[e.ID]), err
	case stored == nil:
		return superseded, err
	case stored.status == held:
		return heldVerdict, err
	}
	return nostr.Accepted, err
}

// tryRelease serves a held state if its objects have come, and drops it if the gate refuses it.
func (lp *lockedProject) tryRelease(s *state) error {
	// Releasing a better state of the same author may just have dropped this one.
	if s.status != held || s.malformed || lp.state(s.ID) == nil {
		return nil
	}
	maintained := lp.maintainedBy(s.PubKey)
	// Mirrors follow once the state is served, so that none of them can refuse it.
	deciding := keep(maintained, func(c *hostedCopy) bool { return !c.isMirror() })
	if len(deciding) == 0 {
		deciding = atMost(1, maintained)
	}
	winsIn := keep(deciding, func(c *hostedCopy) bool { return slices.Contains(lp.candidates(c), lp.state(s.ID)) })
	if len(winsIn) == 0 {
		return lp.releaseSuperseded(s, deciding)
	}
	result, err := lp.apply(s, winsIn)
	switch {
	case err != nil:
		return err
	case len(result.aligned) > 0:
		return lp.release(s, result.aligned)
	case result.refusal == "":
		return nil
	}
	lp.refusals[s.ID] = result.refusal
	_, _ = fmt.Fprintf(lp.messages, "warning: the state %s is not served: %s\n", s.ID, display.Safe(result.refusal))
	return lp.write(func(ed *edit) { ed.remove(s.Event) })
}

// releaseSuperseded serves a state that moves nothing, since another maintainer's supersedes it.
func (lp *lockedProject) releaseSuperseded(s *state, copies []*hostedCopy) error {
	tips := slices.Collect(maps.Values(s.refs))
	if _, found, err := lp.s.findSource(lp.ctx, paths(copies), tips); !found {
		return err
	}
	return lp.release(s, nil)
}

// release serves a state, and the held announcements of the copies that now match it.
// Nothing else serves a held state or announcement.
func (lp *lockedProject) release(s *state, aligned []*hostedCopy) error {
	var announcements []*announcement
	for _, c := range aligned {
		if a := lp.announcements[c.owner]; a != nil && a.status == held {
			announcements = append(announcements, a)
			if err := lp.s.restoreThreads(lp.ctx, lp.identifier.address(kindAnnouncement, c.owner)); err != nil {
				return err
			}
		}
	}
	history, err := lp.formerStates(s.PubKey)
	if err != nil {
		return err
	}
	return lp.write(func(ed *edit) {
		for _, c := range aligned {
			ed.setApplied(c, s.ID)
		}
		for _, a := range announcements {
			ed.setStatus(a.entry(), served)
		}
		if s.status == held {
			lp.supersede(ed, s, history)
		}
	})
}

func (lp *lockedProject) supersede(ed *edit, s *state, history []nostr.Entry) {
	for _, oldest := range history[min(len(history), maxFormerStates-1):] {
		ed.remove(oldest.Event)
	}
	for _, old := range lp.states {
		switch {
		case old.PubKey != s.PubKey || !s.Supersedes(old.Event):
		case old.status == served:
			ed.setStatus(old.entry(), former)
		default:
			ed.remove(old.Event)
		}
	}
	ed.setStatus(s.entry(), served)
}

func (lp *lockedProject) formerStates(author nostr.PubKey) ([]nostr.Entry, error) {
	return lp.s.store.Find(lp.ctx, nostr.Filter{Addresses: []nostr.Address{lp.identifier.address(kindState, author)}}, former)
}
