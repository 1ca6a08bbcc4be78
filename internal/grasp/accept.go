package grasp

import (
	"context"

	"packd/internal/nostr"
)

var (
	alreadyStored = nostr.Duplicate("the relay has this event")
	superseded    = nostr.Duplicate("the relay has a version that replaces this one")
)

// accept decides on a verified event. When it returns, the event is stored and its refs have moved.
func (s *Service) accept(ctx context.Context, e *nostr.Event) (verdict nostr.Verdict, err error) {
	if s.blocked(e.PubKey) {
		return nostr.Blocked("this server takes no events from %s", e.PubKey.Npub()), nil
	}
	err = s.locked(ctx, authorLock(e.PubKey), func() (err error) {
		verdict, err = s.admit(ctx, e)
		return err
	})
	return verdict, err
}

func (s *Service) admit(ctx context.Context, e *nostr.Event) (nostr.Verdict, error) {
	if known, err := s.store.Any(ctx, nostr.Filter{IDs: []nostr.ID{e.ID}}, served, held); known || err != nil {
		return alreadyStored, err
	}
	if isDeletion(e.Kind) {
		return s.admitDeletion(ctx, e)
	}
	if deleted, err := s.enforceDeletions(ctx, e); deleted || err != nil {
		return nostr.Blocked("its author has asked for this event to be deleted"), err
	}
	if ofProject(e.Kind) {
		return s.admitToProject(ctx, e)
	}
	if isPull(e.Kind) && pullTip(e).IsZero() {
		return nostr.Invalid("a pull request needs a c tag with the id of its tip commit"), nil
	}
	if e.Kind != kindServerList {
		if related, err := s.isRelated(ctx, e); !related {
			return nostr.Restricted("this relay takes only events that point at, or are pointed at by, " +
				"a repository that it serves or an event about one"), err
		}
	}
	if isPull(e.Kind) {
		return s.admitPull(ctx, e)
	}
	return s.admitPlain(ctx, e)
}

func (s *Service) admitToProject(ctx context.Context, e *nostr.Event) (verdict nostr.Verdict, err error) {
	id := identifierOf(e)
	if err := id.check(); err != nil {
		return nostr.Invalid("%v", err), nil
	}
	err = s.withProjectLock(ctx, id, func(lp *lockedProject) (err error) {
		if e.Kind == kindState {
			verdict, err = lp.admitState(e)
		} else {
			verdict, err = lp.admitAnnouncement(e)
		}
		return err
	})
	return verdict, err
}

// admitPlain stores an event that has nothing to do with Git data.
func (s *Service) admitPlain(ctx context.Context, e *nostr.Event) (nostr.Verdict, error) {
	if e.Kind.Ephemeral() {
		s.relay.Broadcast(e)
		if s.Peers != nil {
			s.Peers.NotifyEphemeral(ctx, e)
		}
		return nostr.Accepted, nil
	}
	var versions []nostr.Entry
	if address, ok := e.Address(); ok {
		var err error
		versions, err = s.store.Find(ctx, nostr.Filter{Addresses: []nostr.Address{address}}, anyStatus...)
		if err != nil || len(versions) > 0 && versions[0].Supersedes(e) {
			return superseded, err
		}
	}
	return nostr.Accepted, s.write(ctx, func(ed *edit) {
		for _, old := range versions {
			ed.remove(old.Event)
		}
		ed.put(e, s.placement(served))
	})
}
