package grasp

import (
	"errors"
	"slices"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/nostr"
)

func (t *turn) admitAnnouncement(e *nostr.Event) (nostr.Verdict, error) {
	if len(slices.Collect(e.Named("clone"))) > 1 {
		return nostr.Invalid("an announcement has one clone tag, which holds all of its URLs"), nil
	}
	previous := t.announcements[e.PubKey]
	if previous != nil && previous.Beats(e) {
		return t.admitOutranked(previous)
	}
	refusal, err := t.whyNotHost(e)
	switch {
	case err != nil:
		return refusal, err
	case refusal.OK && previous != nil && previous.shelf == served:
		return nostr.Accepted, t.replaceAnnouncement(e, served, true)
	case refusal.OK:
		return t.hold(e)
	case t.invites(e.PubKey): // a maintainer whose own copy is elsewhere
		return nostr.Accepted, t.replaceAnnouncement(e, served, false)
	case previous == nil:
		return refusal, nil
	}
	if t.copyOf(e.PubKey).online() {
		refusal.Message += "; the repository is now offline"
	}
	// It is kept out of sight, so that a replay of an older announcement cannot undo it.
	return refusal, t.replaceAnnouncement(e, withdrawn, false)
}

// admitOutranked answers an announcement that has lost to the stored one. A client may sign two
// within a second, and needs its repository whichever wins.
func (t *turn) admitOutranked(winner *announcement) (nostr.Verdict, error) {
	switch winner.shelf {
	case dormant:
		return t.admitAnnouncement(winner.Event)
	case withdrawn:
		return nostr.Blocked("a later announcement has taken this repository off this server; sign a new one"), nil
	}
	return outranked, nil
}

// hold hosts an announcement that is not to be served before its repository has data. The data may
// be at hand: in a co-maintainer's copy, or from before the repository went offline.
func (t *turn) hold(e *nostr.Event) (nostr.Verdict, error) {
	if err := t.replaceAnnouncement(e, held, true); err != nil || t.announcements[e.PubKey].shelf == held {
		return heldVerdict, err
	}
	return nostr.Accepted, nil
}

// whyNotHost is nostr.Accepted if the announcement is to have a repository here.
func (t *turn) whyNotHost(e *nostr.Event) (nostr.Verdict, error) {
	switch {
	case !t.s.origin.namedBy(e):
		return nostr.Invalid("the announcement must list %s in clone and %s in relays",
			t.s.origin.cloneURL(e.PubKey, t.identifier), t.s.origin.relayURL()), nil
	case t.copyOf(e.PubKey).online():
		return nostr.Accepted, nil
	case !t.s.mayOwn(e.PubKey) || t.s.blocked(e.PubKey):
		return nostr.Blocked("this server hosts repositories only for keys on its allow list; ask its operator to add %s",
			e.PubKey.Npub()), nil
	}
	var count int
	_, err := t.s.DB.Lookup(t.ctx, `SELECT COUNT(*) FROM grasp_copies WHERE owner = $1 AND offline_until = 0`, []any{e.PubKey[:]}, &count)
	if limit := t.s.Settings().ReposPerOwner; count >= limit {
		return nostr.Blocked("an owner may have %d repositories here (the server's grasp.repos_per_owner)", limit), err
	}
	return nostr.Accepted, err
}

// replaceAnnouncement makes e its author's announcement, puts their copy online or offline, and settles.
func (t *turn) replaceAnnouncement(e *nostr.Event, shelf nostr.Shelf, hosted bool) error {
	c := t.copyOf(e.PubKey)
	var path ident.Repo
	var err error
	if hosted && c == nil {
		if path, err = t.freePath(e.PubKey); err != nil {
			return err
		}
	}
	previous := t.announcements[e.PubKey]
	if shelf == served && (previous == nil || previous.shelf != served) {
		if err := t.s.restoreThreads(t.ctx, t.identifier.address(kindAnnouncement, e.PubKey)); err != nil {
			return err
		}
	}
	err = t.write(func(ed *edit) {
		if previous != nil {
			ed.remove(previous.Event)
		}
		ed.put(e, t.s.place(shelf))
		switch {
		case !hosted:
			ed.takeOffline(c)
		case c == nil:
			ed.exec(`INSERT INTO grasp_copies (path, folded, project, owner, offline_until, prepared, applied, head, size)
				VALUES ($1, $2, $3, $4, 0, 0, $5, '', 0)`,
				string(path), strings.ToLower(string(path)), t.identifier.digest(), e.PubKey[:], noState[:])
		case !c.online():
			ed.exec(`UPDATE grasp_copies SET offline_until = 0, prepared = 0 WHERE path = $1`, string(c.path))
		}
	})
	if err == nil {
		err = t.settle()
	}
	if c := t.copyOf(e.PubKey); err == nil && c.online() && !c.prepared {
		return errors.New("its repository could not be made")
	}
	return err
}

// freePath names a new copy after its identifier where it can, so that an operator's rules can too.
func (t *turn) freePath(owner nostr.PubKey) (ident.Repo, error) {
	path, ok := t.identifier.plainPath(owner)
	if !ok {
		return t.identifier.hashedPath(owner), nil
	}
	taken, err := t.s.DB.Lookup(t.ctx, `SELECT 1 FROM grasp_copies WHERE folded = $1`, []any{strings.ToLower(string(path))}, new(int))
	if taken {
		return t.identifier.hashedPath(owner), nil
	}
	return path, err
}

// revive brings back the expired announcements whose repositories the key would maintain.
func (t *turn) revive(key nostr.PubKey) error {
	all := t.roster(served, held, dormant)
	for owner, a := range t.announcements {
		if a.shelf != dormant || !slices.Contains(all.maintainers(owner), key) {
			continue
		}
		verdict, err := t.whyNotHost(a.Event)
		if err == nil && verdict.OK {
			err = t.replaceAnnouncement(a.Event, held, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
