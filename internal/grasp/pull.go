package grasp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/nostr"
	"packd/internal/records/database"
)

// maxPullTargets bounds the work that one event, which anyone may send, can ask for.
const maxPullTargets = 64

// pullTip is the commit that a pull request or its update proposes, or the zero id.
func pullTip(e *nostr.Event) object.ID {
	tip, _ := format.Parse(e.Value("c"))
	return tip
}

func (s *Service) admitPull(ctx context.Context, e *nostr.Event) (nostr.Verdict, error) {
	if err := s.write(ctx, func(ed *edit) { ed.put(e, s.placement(held)) }); err != nil {
		return nostr.Verdict{}, err
	}
	return s.settlePull(ctx, e.ID)
}

// settlePulls settles, after a push, the events of its pull-request refs, and those that were held
// for a commit that its branches may have brought.
func (s *Service) settlePulls(ctx context.Context, p *gate.Push, a *admission) error {
	var ids []nostr.ID
	for _, u := range p.Updates() {
		if id, err := pullID(u.Ref); err == nil {
			ids = append(ids, id)
		}
	}
	if a.state != nil {
		var addresses []string
		for _, key := range append([]nostr.PubKey{a.copy.owner}, a.copy.maintainers...) {
			addresses = append(addresses, a.project.identifier.address(kindAnnouncement, key).String())
		}
		filter := nostr.Tagged('a', addresses...)
		filter.Kinds = []nostr.Kind{kindPull, kindPullUpdate}
		filter.Limit = new(maxPullTargets)
		waiting, err := s.store.Find(ctx, filter, held)
		if err != nil {
			return err
		}
		for _, entry := range waiting {
			if p.View.Has(pullTip(entry.Event)) {
				ids = append(ids, entry.ID)
			}
		}
	}
	var failures error
	for _, id := range ids {
		_, err := s.settlePull(ctx, id)
		failures = errors.Join(failures, err)
	}
	return failures
}

// settlePull gives a pull request its ref in every repository that it is for, and serves it once
// one has that. It does nothing for an id that is no pull request's.
func (s *Service) settlePull(ctx context.Context, id nostr.ID) (verdict nostr.Verdict, err error) {
	err = s.locked(ctx, pullLock(id), func() error {
		entry, err := s.store.Get(ctx, id)
		if entry.Event == nil || !isPull(entry.Kind) {
			verdict = nostr.Blocked("the event was dropped as it arrived; send it again")
			return err
		}
		matched, refusal, err := s.createPullRefs(ctx, entry.Event)
		switch {
		case err != nil:
			return err
		case len(matched) == 0 && refusal != "" && entry.Status == held:
			verdict = nostr.Blocked("%s", refusal)
			return s.write(ctx, func(ed *edit) { ed.remove(entry.Event) })
		case len(matched) == 0:
			verdict = heldVerdict
			return nil
		}
		verdict = nostr.Accepted
		return s.write(ctx, func(ed *edit) {
			for _, path := range matched {
				ed.forgetUpload(path, id)
			}
			ed.setStatus(newEntry(entry.Event, held), served)
		})
	})
	return verdict, err
}

// createPullRefs returns the repositories that have the event's ref, and why one refused it.
func (s *Service) createPullRefs(ctx context.Context, e *nostr.Event) (matched []ident.Repo, refusal string, err error) {
	named, err := s.pullTargets(ctx, e)
	if err != nil {
		return nil, "", err
	}
	uploaded, err := database.Column[ident.Repo](ctx, s.DB, `SELECT u.path FROM grasp_uploads u JOIN grasp_copies c ON c.path = u.path
		WHERE u.event = $1 AND c.offline_until = 0 ORDER BY u.path`, e.ID[:])
	if err != nil {
		return nil, "", fmt.Errorf("list the repositories that have %s: %w", pullRef(e.ID), err)
	}
	everywhere := append(keep(uploaded, func(path ident.Repo) bool { return !slices.Contains(named, path) }), named...)
	tip := []object.ID{pullTip(e)}
	source, found, err := s.findSource(ctx, everywhere, tip)
	if err != nil {
		return nil, "", err
	}
	for _, path := range everywhere {
		m, done, err := s.planPull(ctx, e, path)
		if err == nil && !done && found && slices.Contains(named, path) {
			var why string
			m.source = source
			why, err = s.run(ctx, e.PubKey, []move{m})
			done = why == ""
			refusal = cmp.Or(refusal, why)
		}
		if err != nil {
			return nil, "", fmt.Errorf("create %s in %s: %w", pullRef(e.ID), path, err)
		}
		if done {
			matched = append(matched, path)
		}
	}
	return matched, refusal, nil
}

// planPull reports whether a repository has the event's ref, and removes one that points elsewhere.
func (s *Service) planPull(ctx context.Context, e *nostr.Event, path ident.Repo) (m move, done bool, err error) {
	tip := pullTip(e)
	m = move{target: path, updates: []gate.Update{{Ref: pullRef(e.ID), Old: format.Zero(), New: tip}}}
	err = s.withSnapshot(ctx, path, func(view *repo.Snapshot) (err error) {
		if done = refValue(view, pullRef(e.ID)) == tip; done {
			return nil
		}
		if m.missing, err = missingTips(ctx, view, []object.ID{tip}); err != nil {
			return err
		}
		return dropPullRef(ctx, view, e.ID)
	})
	return m, done, err
}

// dropPullRef removes a ref that matches no event. That is the server's own clean-up, so no
// rule against deletions may stop it.
func dropPullRef(ctx context.Context, view *repo.Snapshot, id nostr.ID) error {
	current := refValue(view, pullRef(id))
	if current.IsZero() {
		return nil
	}
	update := refs.Update{Name: pullRef(id), Old: current, New: format.Zero()}
	err := errors.Join(view.Repo().Commit(ctx, repo.Change{Transaction: refs.Transaction{Updates: []refs.Update{update}}})...)
	if errors.Is(err, refs.ErrStale) || errors.Is(err, refs.ErrMissing) {
		return nil // a push has changed it since, and settles it on landing
	}
	return err
}

// pullTargets lists the copies that the event's a tags name, or whose maintainers they name.
func (s *Service) pullTargets(ctx context.Context, e *nostr.Event) ([]ident.Repo, error) {
	var copies, mirrors []*hostedCopy
	for _, tag := range atMost(maxPullTargets, slices.Collect(e.Named("a"))) {
		address, err := nostr.ParseAddress(tag.Value())
		if err != nil || address.Kind != kindAnnouncement {
			continue
		}
		p, err := s.load(ctx, identifier(address.Identifier))
		if err != nil {
			return nil, err
		}
		for _, c := range p.copies {
			switch named := c.owner == address.PubKey; {
			case !c.online() || !c.prepared || !named && !c.hasMaintainer(address.PubKey):
			case named || !c.isMirror():
				copies = append(copies, c)
			default:
				mirrors = append(mirrors, c)
			}
		}
	}
	var targets []ident.Repo
	for _, path := range paths(append(copies, atMost(mirrorsPerSettle, mirrors)...)) {
		if !slices.Contains(targets, path) && len(targets) < maxPullTargets {
			targets = append(targets, path)
		}
	}
	return targets, nil
}
