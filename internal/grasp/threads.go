package grasp

import (
	"context"
	"slices"

	"packd/internal/nostr"
)

// references are what an event refers to, or the names by which events can be referred to.
type references struct {
	ids       []nostr.ID
	addresses []nostr.Address
}

func (p *references) addTargets(e *nostr.Event) {
	for _, tag := range e.Tags {
		name := tag.Name()
		if name == "e" || name == "E" || name == "q" {
			if id, err := nostr.ParseID(tag.Value()); err == nil {
				p.ids = append(p.ids, id)
			}
		}
		if name == "a" || name == "A" || name == "q" {
			if address, err := nostr.ParseAddress(tag.Value()); err == nil {
				p.addresses = append(p.addresses, address)
			}
		}
	}
}

func (p *references) addNames(e *nostr.Event) {
	p.ids = append(p.ids, e.ID)
	if address, ok := e.Address(); ok {
		p.addresses = append(p.addresses, address)
	}
}

// targets selects the events that are pointed at.
func (p references) targets() []nostr.Filter {
	return []nostr.Filter{{IDs: append([]nostr.ID{}, p.ids...)}, {Addresses: append([]nostr.Address{}, p.addresses...)}}
}

// referrers selects the events that point at one of the names.
func (p references) referrers() []nostr.Filter {
	var ids, addresses []string
	for _, id := range p.ids {
		ids = append(ids, id.String())
	}
	for _, address := range p.addresses {
		addresses = append(addresses, address.String())
	}
	return []nostr.Filter{
		nostr.Tagged('e', ids...), nostr.Tagged('E', ids...), nostr.Tagged('a', addresses...), nostr.Tagged('A', addresses...),
		nostr.Tagged('q', slices.Concat(ids, addresses)...),
	}
}

// links selects the events that one of these points at, or is pointed at by.
func links(events ...*nostr.Event) []nostr.Filter {
	var out, in references
	for _, e := range events {
		out.addTargets(e)
		in.addNames(e)
	}
	return append(out.targets(), in.referrers()...)
}

// admitsLinked reports whether the relay takes events because they are linked with this one. The kinds that anyone
// may publish about anything do not, or the relay would be open to all.
func admitsLinked(m nostr.Match) bool { return !isDeletion(m.Kind) && m.Kind != kindServerList }

func (s *Service) isRelated(ctx context.Context, e *nostr.Event) (bool, error) {
	for _, filter := range links(e) {
		matches, err := s.store.Search(ctx, filter, served)
		if slices.ContainsFunc(matches, admitsLinked) || err != nil {
			return err == nil, err
		}
	}
	return false, nil
}

// withdrawThreads stops serving the events that are linked with no announcement but this repository's.
func (s *Service) withdrawThreads(ctx context.Context, repository nostr.Address) error {
	return s.moveThreads(ctx, repository, served, withdrawn)
}

// restoreThreads undoes withdrawThreads.
func (s *Service) restoreThreads(ctx context.Context, repository nostr.Address) error {
	return s.moveThreads(ctx, repository, withdrawn, served)
}

// eventsPerWrite keeps a large repository's threads from blocking other writers for long.
const eventsPerWrite = 256

func (s *Service) moveThreads(ctx context.Context, repository nostr.Address, from, to nostr.Status) error {
	w := &threadWalk{s: s, ctx: ctx, status: from, seen: map[nostr.ID]bool{}}
	var batch []nostr.ID
	for _, filter := range (references{addresses: []nostr.Address{repository}}).referrers() {
		roots, err := s.store.Search(ctx, filter, from)
		if err != nil {
			return err
		}
		for _, root := range roots {
			thread, anchored, err := w.thread(root)
			if err != nil {
				return err
			}
			if !anchored || to == served {
				batch = append(batch, thread...)
			}
		}
	}
	// Replies go before their roots, so that a crash leaves the rest where the next walk finds it.
	slices.Reverse(batch)
	for ids := range slices.Chunk(batch, eventsPerWrite) {
		entries, err := s.store.Find(ctx, nostr.Filter{IDs: ids}, from)
		if err == nil {
			err = s.write(ctx, func(ed *edit) {
				for _, entry := range entries {
					ed.setStatus(entry, to)
				}
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// A threadWalk follows links among events of one status, and visits each event once.
type threadWalk struct {
	s      *Service
	ctx    context.Context
	status nostr.Status
	seen   map[nostr.ID]bool
}

// thread lists the unvisited events linked with root, and reports whether an announcement is too.
func (w *threadWalk) thread(root nostr.Match) (ids []nostr.ID, anchored bool, err error) {
	visit := func(m nostr.Match) {
		switch {
		case m.Kind == kindAnnouncement:
			anchored = true
		case admitsLinked(m) && m.Kind != kindState && !w.seen[m.ID]:
			w.seen[m.ID] = true
			ids = append(ids, m.ID)
		}
	}
	visit(root)
	for next := 0; next < len(ids); {
		page := atMost(eventsPerWrite, ids[next:])
		next += len(page)
		neighbours, err := w.neighbours(page)
		if err != nil {
			return nil, false, err
		}
		for _, m := range neighbours {
			visit(m)
		}
	}
	return ids, anchored, nil
}

func (w *threadWalk) neighbours(ids []nostr.ID) (all []nostr.Match, err error) {
	var events []*nostr.Event
	for _, id := range ids {
		entry, err := w.s.store.Get(w.ctx, id)
		if err != nil {
			return nil, err
		}
		if entry.Event != nil {
			events = append(events, entry.Event)
		}
	}
	for _, filter := range links(events...) {
		matches, err := w.s.store.Search(w.ctx, filter, w.status)
		if err != nil {
			return nil, err
		}
		all = append(all, matches...)
	}
	return all, nil
}
