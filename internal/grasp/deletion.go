package grasp

import (
	"context"
	"slices"

	"packd/internal/nostr"
)

// admitDeletion carries out a request to delete events (NIP-09) or to vanish (NIP-62). The request
// is stored last, so one that is cut short is not taken for a duplicate when it comes again.
func (s *Service) admitDeletion(ctx context.Context, e *nostr.Event) (nostr.Verdict, error) {
	filters, verdict, err := s.deletionFilters(ctx, e)
	if !verdict.OK || err != nil {
		return verdict, err
	}
	life := unusedDeletion
	for _, filter := range filters {
		matches, err := s.store.Search(ctx, filter, anyStatus...)
		if err != nil {
			return verdict, err
		}
		// A deletion cannot be deleted. Oldest first, so that no older version is served in between.
		matches = keep(matches, func(m nostr.Match) bool { return !isDeletion(m.Kind) })
		slices.Reverse(matches)
		for page := range slices.Chunk(matches, eventsPerWrite) {
			if err := s.deleteAll(ctx, page); err != nil {
				return verdict, err
			}
			life = usedDeletion
		}
	}
	return verdict, s.write(ctx, func(ed *edit) { ed.put(e, nostr.Placement{Status: served, Expires: s.deadline(life)}) })
}

// deletionFilters selects what a request deletes, which is only ever its author's.
func (s *Service) deletionFilters(ctx context.Context, e *nostr.Event) ([]nostr.Filter, nostr.Verdict, error) {
	author := []nostr.PubKey{e.PubKey}
	if e.Kind == kindVanish {
		if !slices.ContainsFunc(e.Values("relay"), func(url string) bool { return url == "ALL_RELAYS" || s.origin.isRelay(url) }) {
			return nil, nostr.Invalid("a request to vanish must name %s or ALL_RELAYS in a relay tag", s.origin.relayURL()), nil
		}
		return []nostr.Filter{{Authors: author, Until: &e.CreatedAt}}, nostr.Accepted, nil
	}
	var named references
	named.addTargets(&nostr.Event{Tags: keep(e.Tags, func(tag nostr.Tag) bool { return tag.Name() == "e" || tag.Name() == "a" })})
	if len(named.ids)+len(named.addresses) == 0 {
		return nil, nostr.Invalid("a deletion request must name an event in an e tag or an a tag"), nil
	}
	filters := named.targets()
	byID, byAddress := filters[0], filters[1]
	stored, err := s.store.Search(ctx, byID, anyStatus...)
	if err != nil {
		return nil, nostr.Verdict{}, err
	}
	byID.Authors = author
	byAddress.Authors = author
	byAddress.Until = &e.CreatedAt
	if own, err := s.store.Search(ctx, byID, anyStatus...); err != nil || len(own) < len(stored) {
		return nil, nostr.Invalid("the request names an event by someone else"), err
	}
	return []nostr.Filter{byAddress, byID}, nostr.Accepted, nil
}

func (s *Service) deleteAll(ctx context.Context, matches []nostr.Match) error {
	var plain []*nostr.Event
	for _, match := range matches {
		entry, err := s.store.Get(ctx, match.ID)
		switch {
		case entry.Event == nil:
		case ofProject(entry.Kind):
			err = s.withProjectLock(ctx, identifierOf(entry.Event), func(lp *lockedProject) error { return lp.delete(entry.Event) })
		case isPull(entry.Kind):
			err = s.locked(ctx, pullLock(entry.ID), func() error { return s.deletePull(ctx, entry.Event) })
		default:
			plain = append(plain, entry.Event)
		}
		if err != nil {
			return err
		}
	}
	return s.write(ctx, func(ed *edit) {
		for _, e := range plain {
			ed.remove(e)
		}
	})
}

// delete removes an announcement, which takes its copy offline, or a state, after which the
// previous state is held, to go through the gate again.
func (lp *lockedProject) delete(e *nostr.Event) error {
	var history []nostr.Entry
	var err error
	if s := lp.state(e.ID); s != nil && s.status == served {
		if history, err = lp.formerStates(e.PubKey); err != nil {
			return err
		}
	}
	err = lp.write(func(ed *edit) {
		ed.remove(e)
		if e.Kind == kindAnnouncement {
			ed.takeOffline(lp.copyOf(e.PubKey))
		} else if len(history) > 0 {
			ed.setStatus(history[0], held)
		}
	})
	if err != nil {
		return err
	}
	return lp.settle()
}

// deletePull leaves the event's refs to the next sweep.
func (s *Service) deletePull(ctx context.Context, e *nostr.Event) error {
	targets, err := s.pullTargets(ctx, e)
	if err != nil {
		return err
	}
	return s.write(ctx, func(ed *edit) {
		ed.remove(e)
		for _, path := range targets {
			ed.expectPull(path, e.ID, s.unixNow())
		}
	})
}

// enforceDeletions reports whether a stored request covers the event, and keeps such a request longer.
func (s *Service) enforceDeletions(ctx context.Context, e *nostr.Event) (bool, error) {
	deletions := []nostr.Kind{kindDeletion}
	filters := []nostr.Filter{
		{Kinds: []nostr.Kind{kindVanish}, Since: &e.CreatedAt},
		{Kinds: deletions, Tags: nostr.Tagged('e', e.ID.String()).Tags},
	}
	if address, ok := e.Address(); ok {
		filters = append(filters, nostr.Filter{Kinds: deletions, Tags: nostr.Tagged('a', address.String()).Tags, Since: &e.CreatedAt})
	}
	for _, filter := range filters {
		filter.Authors = []nostr.PubKey{e.PubKey}
		filter.Limit = new(1)
		requests, err := s.store.Find(ctx, filter, served, lapsed)
		if err != nil {
			return false, err
		}
		if len(requests) > 0 {
			return true, s.write(ctx, func(ed *edit) {
				_, ed.err = s.store.Move(ctx, ed.tx, requests[0], nostr.Placement{Status: served, Expires: s.deadline(usedDeletion)})
			})
		}
	}
	return false, nil
}
