package grasp

import (
	"slices"

	"packd/internal/base/ident"
	"packd/internal/git/refs"
	"packd/internal/nostr"
)

// A project is everything stored under one identifier, by any author, at one moment. Sharing it
// gives nobody any rights: each copy has maintainers of its own. It is never changed once loaded.
type project struct {
	identifier    identifier
	revision      revision
	announcements map[nostr.PubKey]*announcement // each author's winning one, whatever its status
	states        []*state                       // served, held and withdrawn; the winner first
	copies        []*hostedCopy
}

// An announcement is a stored repository announcement.
type announcement struct {
	*nostr.Event
	status nostr.Status
	*roles
}

func (a *announcement) entry() nostr.Entry { return newEntry(a.Event, a.status) }
func (a *announcement) live() bool         { return a != nil && (a.status == served || a.status == held) }

// A hostedCopy is one owner's repository on this server.
type hostedCopy struct {
	path         ident.Repo
	owner        nostr.PubKey
	offlineUntil nostr.Time // zero while it is online; then, when it is to be removed
	prepared     bool       // the work that follows going online or offline is done
	applied      nostr.ID   // the state that was last applied to it, or whose changes it refused
	head         refs.Name  // where a state last pointed HEAD

	maintainers []nostr.PubKey // empty while it is offline
}

func (c *hostedCopy) online() bool { return c != nil && c.offlineUntil == 0 }
func (c *hostedCopy) hasMaintainer(author nostr.PubKey) bool {
	return slices.Contains(c.maintainers, author)
}

// isMirror reports whether the owner merely follows the maintainers, which needs no consent of theirs.
func (c *hostedCopy) isMirror() bool { return !c.hasMaintainer(c.owner) }

func (p *project) copyOf(owner nostr.PubKey) *hostedCopy {
	return first(p.copies, func(c *hostedCopy) bool { return c.owner == owner })
}

func (p *project) state(id nostr.ID) *state {
	return first(p.states, func(s *state) bool { return s.ID == id })
}

// rolesByAuthor collects the roles in the announcements that have one of the statuses.
func (p *project) rolesByAuthor(statuses ...nostr.Status) rolesByAuthor {
	r := rolesByAuthor{}
	for author, a := range p.announcements {
		if slices.Contains(statuses, a.status) {
			r[author] = a.roles
		}
	}
	return r
}

// invites reports whether someone else's announcement lists the key.
func (p *project) invites(key nostr.PubKey) bool {
	for author, a := range p.announcements {
		if author != key && a.live() && a.lists(key) {
			return true
		}
	}
	return false
}

// maintainedBy lists the copies for which the key is confirmed.
func (p *project) maintainedBy(key nostr.PubKey) []*hostedCopy {
	return keep(p.copies, func(c *hostedCopy) bool { return c.hasMaintainer(key) })
}

// winner is the copy's state, or nil.
func (p *project) winner(c *hostedCopy) *state {
	return first(p.states, func(s *state) bool { return s.status == served && c.hasMaintainer(s.PubKey) })
}

// candidates are the states that a push to the copy may follow: the held ones that supersede the
// winner, best first, and then the winner.
func (p *project) candidates(c *hostedCopy) []*state {
	var states []*state
	for _, s := range p.states {
		if s.status == withdrawn || !c.hasMaintainer(s.PubKey) {
			continue
		}
		states = append(states, s)
		if s.status == served {
			break
		}
	}
	return states
}

func first[T any](items []*T, wanted func(*T) bool) *T {
	if i := slices.IndexFunc(items, wanted); i >= 0 {
		return items[i]
	}
	return nil
}

func keep[T any](items []T, wanted func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !wanted(item) })
}

func atMost[T any](n int, items []T) []T { return items[:min(n, len(items))] }
