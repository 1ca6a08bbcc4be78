package grasp

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/nostr"
)

// format is the only one that NIP-34 clients use.
const format = object.SHA1

const (
	branchPrefix   = "refs/heads/"
	tagPrefix      = "refs/tags/"
	proposalPrefix = "refs/heads/pr/" // clients show pull requests under these names
	pullPrefix     = "refs/nostr/"
)

// isStateRef reports whether states decide on a ref.
func isStateRef(name refs.Name) bool {
	return name.Under(tagPrefix) || name.IsBranch() && !name.Under(proposalPrefix)
}

// A listing is what a state event says: the whole of a repository's branches and tags.
type listing struct {
	refs map[refs.Name]object.ID // a malformed id is zero, which no push can match
	head refs.Name               // empty, or one of refs
	// A malformed listing is never applied: skipping the bad entry would delete its ref.
	malformed bool
}

func parseListing(e *nostr.Event) *listing {
	l := &listing{refs: map[refs.Name]object.ID{}}
	for _, tag := range e.Tags {
		name := refs.Name(tag.Name())
		_, repeated := l.refs[name]
		if repeated || !isStateRef(name) || strings.HasSuffix(tag.Name(), "^{}") || strings.HasPrefix(tag.Value(), "ref: ") {
			continue
		}
		if refs.CheckName(name) != nil {
			l.malformed = true
			continue
		}
		id, err := format.Parse(tag.Value())
		l.refs[name] = id
		l.malformed = l.malformed || err != nil || id.IsZero()
	}
	head := refs.Name(strings.TrimPrefix(e.Value("HEAD"), "ref: "))
	if head.IsBranch() && !l.refs[head].IsZero() {
		l.head = head
	}
	return l
}

// hasValue reports whether the listing gives a ref that value. The zero id stands for absence.
func (l *listing) hasValue(name refs.Name, id object.ID) bool {
	listed, ok := l.refs[name]
	if id.IsZero() {
		return !ok
	}
	return listed == id
}

// changes lists what would make a repository's refs match, by name.
func (l *listing) changes(current *refs.Snapshot) []gate.Update {
	var updates []gate.Update
	absent := maps.Clone(l.refs)
	for _, prefix := range []string{branchPrefix, tagPrefix} {
		for ref := range current.All(prefix) {
			if isStateRef(ref.Name) && !l.hasValue(ref.Name, ref.ID) {
				updates = append(updates, gate.Update{Ref: ref.Name, Old: ref.ID, New: l.refs[ref.Name]})
			}
			delete(absent, ref.Name)
		}
	}
	for name, id := range absent {
		updates = append(updates, gate.Update{Ref: name, Old: format.Zero(), New: id})
	}
	slices.SortFunc(updates, func(a, b gate.Update) int { return cmp.Compare(a.Ref, b.Ref) })
	return updates
}

// A state is a stored state event.
type state struct {
	*nostr.Event
	status nostr.Status
	*listing
}

func (s *state) entry() nostr.Entry { return newEntry(s.Event, s.status) }

func newEntry(e *nostr.Event, status nostr.Status) nostr.Entry {
	return nostr.Entry{Event: e, Placement: nostr.Placement{Status: status}}
}
