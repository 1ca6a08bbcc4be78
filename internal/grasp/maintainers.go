package grasp

import (
	"slices"
	"strconv"

	"packd/internal/nostr"
)

// maxMaintainers bounds the walk. Only a confirmed maintainer can add to it.
const maxMaintainers = 256

// roles is what one announcement says about who maintains the repository.
type roles struct {
	leads  []nostr.PubKey // of active M tags
	listed []nostr.PubKey // of active M and m tags, or else of the maintainers tag
	active bool           // the author has not left
}

func parseRoles(e *nostr.Event) roles {
	var r roles
	hasRoles, namesAuthor := false, false
	for _, tag := range e.Tags {
		name := tag.Name()
		if name != "M" && name != "m" && name != "o" {
			continue
		}
		hasRoles = true
		subject, err := nostr.ParsePubKey(tag.Value())
		if err != nil {
			continue
		}
		namesAuthor = namesAuthor || subject == e.PubKey
		if name == "o" || !isCurrent(tag[2:]) {
			continue
		}
		r.listed = append(r.listed, subject)
		if name == "M" && !slices.Contains(r.leads, subject) {
			r.leads = append(r.leads, subject)
		}
	}
	if !hasRoles {
		for _, value := range e.Values("maintainers") {
			if key, err := nostr.ParsePubKey(value); err == nil {
				r.listed = append(r.listed, key)
			}
		}
	}
	r.active = !namesAuthor || r.lists(e.PubKey)
	return r
}

// isCurrent reads a role's history: start, end, start and so on. It must be empty or end on a start.
// "defer" may stand only for a last end, so no current role has it.
func isCurrent(boundaries []string) bool {
	for _, boundary := range boundaries {
		if _, err := strconv.ParseUint(boundary, 10, 64); err != nil {
			return false
		}
	}
	return len(boundaries) == 0 || len(boundaries)%2 == 1
}

func (r *roles) lists(key nostr.PubKey) bool { return slices.Contains(r.listed, key) }

// rolesByAuthor holds the roles in each author's winning announcement for one identifier.
type rolesByAuthor map[nostr.PubKey]*roles

// maintainers is the confirmed set of owner's repository, its root first. Membership is reciprocal:
// a member lists the newcomer, and the newcomer lists a member.
func (r rolesByAuthor) maintainers(owner nostr.PubKey) []nostr.PubKey {
	root, ok := r.root(owner)
	if !ok {
		return nil
	}
	confirmed := []nostr.PubKey{root}
	member := map[nostr.PubKey]bool{root: true}
	isMember := func(key nostr.PubKey) bool { return member[key] }
	for known := 0; known < len(confirmed); {
		known = len(confirmed)
		for _, inviter := range confirmed {
			for _, invited := range r[inviter].listed {
				theirs := r[invited]
				if len(confirmed) < maxMaintainers && !member[invited] && theirs != nil && theirs.active &&
					slices.ContainsFunc(theirs.listed, isMember) {
					confirmed = append(confirmed, invited)
					member[invited] = true
				}
			}
		}
	}
	return confirmed
}

// root follows lead tags from the owner to the author who names themselves.
func (r rolesByAuthor) root(owner nostr.PubKey) (nostr.PubKey, bool) {
	if own := r[owner]; own != nil && len(own.leads) == 0 {
		return owner, own.active
	}
	author := owner
	for range maxMaintainers { // a cycle ends here too
		theirs := r[author]
		if theirs == nil || len(theirs.leads) != 1 {
			break
		}
		if theirs.leads[0] == author {
			return author, true
		}
		author = theirs.leads[0]
	}
	return nostr.PubKey{}, false
}
