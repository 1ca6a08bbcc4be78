package grasp

import (
	"fmt"
	"slices"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/nostr"
)

func (lp *lockedProject) admitAnnouncement(e *nostr.Event) (nostr.Verdict, error) {
	if len(slices.Collect(e.Named("clone"))) > 1 {
		return nostr.Invalid("an announcement has one clone tag, which holds all of its URLs"), nil
	}
	previous := lp.announcements[e.PubKey]
	if previous != nil && previous.Supersedes(e) {
		return lp.admitSuperseded(previous)
	}
	refusal, err := lp.checkHosting(e)
	switch {
	case err != nil:
		return refusal, err
	case refusal.OK && previous != nil && previous.status == served:
		return nostr.Accepted, lp.replaceAnnouncement(e, served, true)
	case refusal.OK:
		return lp.hold(e)
	case lp.invites(e.PubKey): // a maintainer whose own copy is elsewhere
		return nostr.Accepted, lp.replaceAnnouncement(e, served, false)
	case previous == nil:
		return refusal, nil
	}
	if lp.copyOf(e.PubKey).online() {
		refusal.Message += "; the repository is now offline"
	}
	// It is stored but not served, so that a replay of an older announcement cannot undo it.
	return refusal, lp.replaceAnnouncement(e, withdrawn, false)
}

// admitSuperseded answers an announcement that the stored one supersedes. A client may sign two
// within a second, and needs its repository whichever wins.
func (lp *lockedProject) admitSuperseded(winner *announcement) (nostr.Verdict, error) {
	switch winner.status {
	case dormant:
		return lp.admitAnnouncement(winner.Event)
	case withdrawn:
		return nostr.Blocked("a later announcement has taken this repository off this server; sign a new one"), nil
	}
	return superseded, nil
}

// hold hosts an announcement that is not to be served before its repository has data. The data may
// be here already: in a co-maintainer's copy, or from before the repository went offline.
func (lp *lockedProject) hold(e *nostr.Event) (nostr.Verdict, error) {
	if err := lp.replaceAnnouncement(e, held, true); err != nil || lp.announcements[e.PubKey].status == held {
		return heldVerdict, err
	}
	return nostr.Accepted, nil
}

// checkHosting returns nostr.Accepted if the announcement may have a repository here, or else the refusal.
func (lp *lockedProject) checkHosting(e *nostr.Event) (nostr.Verdict, error) {
	switch {
	case !lp.s.origin.namedBy(e):
		return nostr.Invalid("the announcement must list %s in clone and %s in relays",
			lp.s.origin.cloneURL(e.PubKey, lp.identifier), lp.s.origin.relayURL()), nil
	case lp.copyOf(e.PubKey).online():
		return nostr.Accepted, nil
	case !lp.s.mayOwn(e.PubKey) || lp.s.blocked(e.PubKey):
		return nostr.Blocked("this server hosts repositories only for keys on its allow list; ask its operator to add %s",
			e.PubKey.Npub()), nil
	}
	var count int
	_, err := lp.s.DB.Lookup(lp.ctx, `SELECT COUNT(*) FROM grasp_copies WHERE owner = $1 AND offline_until = 0`, []any{e.PubKey[:]}, &count)
	if err != nil {
		return nostr.Verdict{}, fmt.Errorf("count the repositories of %s: %w", e.PubKey.Npub(), err)
	}
	if limit := lp.s.Settings().ReposPerOwner; count >= limit {
		return nostr.Blocked("an owner may have %d repositories here (the server's grasp.repos_per_owner)", limit), nil
	}
	return nostr.Accepted, nil
}

// replaceAnnouncement makes e its author's announcement, puts their copy online or offline, and settles.
func (lp *lockedProject) replaceAnnouncement(e *nostr.Event, status nostr.Status, hosted bool) error {
	c := lp.copyOf(e.PubKey)
	var path ident.Repo
	var err error
	if hosted && c == nil {
		if path, err = lp.freePath(e.PubKey); err != nil {
			return err
		}
	}
	previous := lp.announcements[e.PubKey]
	if status == served && (previous == nil || previous.status != served) {
		if err := lp.s.restoreThreads(lp.ctx, lp.identifier.address(kindAnnouncement, e.PubKey)); err != nil {
			return err
		}
	}
	err = lp.write(func(ed *edit) {
		if previous != nil {
			ed.remove(previous.Event)
		}
		ed.put(e, lp.s.placement(status))
		switch {
		case !hosted:
			ed.takeOffline(c)
		case c == nil:
			ed.exec(`INSERT INTO grasp_copies (path, folded, project, owner, offline_until, prepared, applied, head, size)
				VALUES ($1, $2, $3, $4, 0, 0, $5, '', 0)`,
				string(path), strings.ToLower(string(path)), lp.identifier.digest(), e.PubKey[:], noState[:])
		case !c.online():
			ed.exec(`UPDATE grasp_copies SET offline_until = 0, prepared = 0 WHERE path = $1`, string(c.path))
		}
	})
	if err == nil {
		err = lp.settle()
	}
	if c := lp.copyOf(e.PubKey); err == nil && c.online() && !c.prepared {
		return fmt.Errorf("the repository %s could not be made", c.path)
	}
	return err
}

// freePath names a new copy after its identifier where it can, so that an operator's rules can match that name.
func (lp *lockedProject) freePath(owner nostr.PubKey) (ident.Repo, error) {
	path, ok := lp.identifier.plainPath(owner)
	if !ok {
		return lp.identifier.hashedPath(owner), nil
	}
	taken, err := lp.s.DB.Lookup(lp.ctx, `SELECT 1 FROM grasp_copies WHERE folded = $1`, []any{strings.ToLower(string(path))}, new(int))
	if err != nil {
		return "", fmt.Errorf("check whether the path %s is free: %w", path, err)
	}
	if taken {
		return lp.identifier.hashedPath(owner), nil
	}
	return path, nil
}

// reactivate holds again the dormant announcements whose repositories the key would maintain.
func (lp *lockedProject) reactivate(key nostr.PubKey) error {
	all := lp.rolesByAuthor(served, held, dormant)
	for owner, a := range lp.announcements {
		if a.status != dormant || !slices.Contains(all.maintainers(owner), key) {
			continue
		}
		verdict, err := lp.checkHosting(a.Event)
		if err == nil && verdict.OK {
			err = lp.replaceAnnouncement(a.Event, held, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
