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

func (t *turn) admitState(e *nostr.Event) (nostr.Verdict, error) {
	if err := t.revive(e.PubKey); err != nil {
		return nostr.Verdict{}, err
	}
	own := keep(t.states, func(s *state) bool { return s.PubKey == e.PubKey })
	copies := t.maintainedBy(e.PubKey)
	if len(copies) == 0 {
		return nostr.Invalid("%s maintains no repository %.80q here: announce it first; "+
			"co-maintainers must list each other in their announcements", e.PubKey.Npub(), t.identifier), nil
	}
	if slices.ContainsFunc(own, func(s *state) bool { return s.shelf == served && s.Beats(e) }) {
		return outranked, nil
	}
	waiting := keep(own, func(s *state) bool { return s.shelf == held })
	err := t.write(func(ed *edit) {
		for _, oldest := range waiting[min(len(waiting), maxHeldStates-1):] {
			ed.remove(oldest.Event)
		}
		ed.put(e, t.s.place(held))
		ed.renew(t.project, copies...)
	})
	if err == nil {
		err = t.settle()
	}
	switch stored := t.state(e.ID); {
	case t.refusals[e.ID] != "":
		return nostr.Blocked("%s", t.refusals[e.ID]), err
	case stored == nil:
		return outranked, err
	case stored.shelf == held:
		return heldVerdict, err
	}
	return nostr.Accepted, err
}

// tryRelease serves a held state if its objects have come, and drops it if the gate refuses it.
func (t *turn) tryRelease(s *state) error {
	// Releasing a better state of the same author may just have dropped this one.
	if s.shelf != held || s.malformed || t.state(s.ID) == nil {
		return nil
	}
	maintained := t.maintainedBy(s.PubKey)
	// Mirrors follow once the state is served, so that none of them can stand in its way.
	deciding := keep(maintained, func(c *hostedCopy) bool { return !c.isMirror() })
	if len(deciding) == 0 {
		deciding = atMost(1, maintained)
	}
	winsIn := keep(deciding, func(c *hostedCopy) bool { return slices.Contains(t.candidates(c), t.state(s.ID)) })
	if len(winsIn) == 0 {
		return t.releaseLoser(s, deciding)
	}
	result, err := t.apply(s, winsIn)
	switch {
	case err != nil:
		return err
	case len(result.aligned) > 0:
		return t.release(s, result.aligned)
	case result.refusal == "":
		return nil
	}
	t.refusals[s.ID] = result.refusal
	_, _ = fmt.Fprintf(t.messages, "warning: the state %s is not served: %s\n", s.ID, display.Safe(result.refusal))
	return t.write(func(ed *edit) { ed.remove(s.Event) })
}

// releaseLoser serves a state that moves nothing, since another maintainer's beats it.
func (t *turn) releaseLoser(s *state, copies []*hostedCopy) error {
	tips := slices.Collect(maps.Values(s.refs))
	if _, found, err := t.s.findSource(t.ctx, paths(copies), tips); !found {
		return err
	}
	return t.release(s, nil)
}

// release is the one way out of purgatory for states and announcements. It serves a state, and the
// announcements of the copies that now match it.
func (t *turn) release(s *state, aligned []*hostedCopy) error {
	var announcements []*announcement
	for _, c := range aligned {
		if a := t.announcements[c.owner]; a != nil && a.shelf == held {
			announcements = append(announcements, a)
			if err := t.s.restoreThreads(t.ctx, t.identifier.address(kindAnnouncement, c.owner)); err != nil {
				return err
			}
		}
	}
	history, err := t.formerStates(s.PubKey)
	if err != nil {
		return err
	}
	return t.write(func(ed *edit) {
		for _, c := range aligned {
			ed.setApplied(c, s.ID)
		}
		for _, a := range announcements {
			ed.move(a.entry(), served)
		}
		if s.shelf == held {
			t.supersede(ed, s, history)
		}
	})
}

func (t *turn) supersede(ed *edit, s *state, history []nostr.Entry) {
	for _, oldest := range history[min(len(history), maxFormerStates-1):] {
		ed.remove(oldest.Event)
	}
	for _, old := range t.states {
		switch {
		case old.PubKey != s.PubKey || !s.Beats(old.Event):
		case old.shelf == served:
			ed.move(old.entry(), former)
		default:
			ed.remove(old.Event)
		}
	}
	ed.move(s.entry(), served)
}

func (t *turn) formerStates(author nostr.PubKey) ([]nostr.Entry, error) {
	return t.s.store.Find(t.ctx, nostr.Filter{Addresses: []nostr.Address{t.identifier.address(kindState, author)}}, former)
}
