package fetch

import (
	"context"
	"errors"
	"slices"

	"packd/internal/base/lru"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// view is the repository as one reader may see it. Every id and name that a client gives passes through here.
type view struct {
	*repo.Snapshot
	settings
	scope refs.Scope
	// allowUnreachable follows Git: any stored object may be requested, not only reachable ones.
	allowUnreachable bool

	lists      *lru.Cache[listKey, cachedList] // may be nil
	sawMissing bool                            // a ref could not be peeled, which may change while the refs do not
}

func (s *session) withView(use func(*view) error) error {
	snapshot, err := s.repo.Snapshot()
	if err != nil {
		return s.wrap("take a snapshot of the repository", err)
	}
	defer snapshot.Close()
	settings, err := readSettings(snapshot.Config, s.GitDefaults)
	if err != nil {
		return s.wrap("read the repository's configuration", err)
	}
	var lists *lru.Cache[listKey, cachedList]
	if s.Cache != nil && !s.GitDefaults {
		lists = s.Cache.lists
	}
	return use(&view{
		Snapshot:         snapshot,
		settings:         settings,
		scope:            refs.NewScope(snapshot.Config, "uploadpack", s.Namespace),
		allowUnreachable: s.GitDefaults,
		lists:            lists,
	})
}

// distinct removes repeats in place, and keeps the order.
func distinct(ids []object.ID) []object.ID {
	seen := make(object.IDSet, len(ids))
	return slices.DeleteFunc(ids, func(id object.ID) bool { return !seen.Add(id) })
}

// unknown returns those of ids that, as far as this reader can tell, the repository lacks.
func (v *view) unknown(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	if len(ids) == 0 {
		return nil, nil
	}
	if v.allowUnreachable {
		return slices.DeleteFunc(slices.Clone(ids), v.Has), nil
	}
	if len(ids) < manyIDs {
		return v.Unreachable(ctx, v.scope, ids)
	}
	stored := v.Objects().MaybeStored(ids)
	unreachable, err := v.Unreachable(ctx, v.scope, stored)
	if err != nil || len(stored) == len(ids) {
		return unreachable, err
	}
	known := object.NewIDSet(stored)
	for _, id := range unreachable {
		delete(known, id)
	}
	return slices.DeleteFunc(slices.Clone(ids), known.Has), throttle.Yield(ctx)
}

// manyIDs is where one listing of the loose objects costs less than a look for each id.
const manyIDs = 1024

// known returns the rest of ids, in their order.
func (v *view) known(ctx context.Context, ids []object.ID) ([]object.ID, error) {
	unknown, err := v.unknown(ctx, ids)
	if err != nil || len(unknown) == 0 {
		return ids, err
	}
	return slices.DeleteFunc(slices.Clone(ids), object.NewIDSet(unknown).Has), nil
}

// authorize refuses unless the reader may have all that it wants.
func (v *view) authorize(ctx context.Context, wants []object.ID) error {
	unknown, err := v.unknown(ctx, wants)
	if len(unknown) > 0 {
		return notOurRef(unknown[0])
	}
	return err
}

// authorizeTips is Git's further rule for v0: wants are tips of refs, unless the configuration allows more.
func (v *view) authorizeTips(ctx context.Context, wants []object.ID, stateless bool) error {
	if v.allowAny {
		return nil
	}
	tips := v.tips(v.allowTip || v.allowReachable)
	others := slices.DeleteFunc(slices.Clone(wants), object.NewIDSet(tips).Has)
	if len(others) == 0 {
		return nil
	}
	// A stateless client chose from an earlier advertisement, and refs may have moved on since.
	if !stateless && !v.allowReachable {
		return notOurRef(others[0])
	}
	commits, err := v.commitsOf(others)
	if err != nil {
		return err
	}
	unreachable, err := v.Commits(ctx, commits, slices.DeleteFunc(tips, func(id object.ID) bool { return !v.Has(id) }))
	if len(unreachable) > 0 {
		return notOurRef(unreachable[0])
	}
	return err
}

func (v *view) tips(hiddenToo bool) []object.ID {
	var tips []object.ID
	add := func(ref refs.Ref) {
		if hiddenToo || v.scope.Visible(ref.Name) {
			tips = append(tips, ref.ID)
		}
	}
	if head, found := v.Refs.Get(v.scope.Qualify(refs.Head)); found {
		add(head)
	}
	for ref := range v.Refs.All(string(v.scope.Qualify("refs/"))) {
		add(ref)
	}
	return tips
}

// commitsOf peels ids, and leaves out those that do not lead to a commit.
func (v *view) commitsOf(ids []object.ID) ([]object.ID, error) {
	commits := make([]object.ID, 0, len(ids))
	for _, id := range ids {
		peeled, kind, err := v.Peel(id)
		if err != nil {
			return nil, err
		}
		if kind == object.TypeCommit {
			commits = append(commits, peeled)
		}
	}
	return distinct(commits), nil
}

// ref finds a visible ref by the full name that the client knows it by.
func (v *view) ref(name refs.Name) (refs.Ref, bool) {
	ref, found := v.Refs.Get(v.scope.Qualify(name))
	return ref, found && v.scope.Visible(v.scope.Qualify(name))
}

// expand finds the visible refs that a short name may stand for.
func (v *view) expand(short string) (matches []refs.Ref) {
	if v.allowUnreachable {
		return v.Refs.Expand(short)
	}
	for _, name := range refs.Candidates(short) {
		if ref, found := v.ref(name); found {
			matches = append(matches, ref)
		}
	}
	return matches
}

// peeled is what a tag ref leads to, and zero for any other. A ref to a missing object is still listed, as in Git.
func (v *view) peeled(ref refs.Ref) (object.ID, error) {
	id, err := v.PeelRef(ref)
	if errors.Is(err, object.ErrMissing) {
		v.sawMissing = true
		return object.ID{}, nil
	}
	return id, err
}

// annotatedTags returns the visible tag objects, for include-tag.
func (v *view) annotatedTags() ([]repo.PeeledTag, error) {
	var tags []repo.PeeledTag
	for ref := range v.Refs.All(string(v.scope.Qualify("refs/tags/"))) {
		if !v.scope.Visible(ref.Name) {
			continue
		}
		target, err := v.peeled(ref)
		if err != nil {
			return nil, err
		}
		if !target.IsZero() {
			tags = append(tags, repo.PeeledTag{ID: ref.ID, Target: target})
		}
	}
	return tags, nil
}

// target is the name under which the client is told where a symbolic ref points; empty if it may not know.
func (v *view) target(ref refs.Ref) refs.Name {
	if ref.Target == "" || !v.allowUnreachable && !v.scope.Visible(ref.Target) {
		return ""
	}
	name, _ := v.scope.Strip(ref.Target)
	return name
}

// forEachRef calls add for the visible refs under a prefix, with the names that the client knows them by.
// A damaged ref is listed with the zero id, as in Git: leaving it out would make mirrors delete their good copy.
func (v *view) forEachRef(prefix string, add func(refs.Name, refs.Ref) error) error {
	for ref := range v.Refs.AllAndBroken(string(v.scope.Qualify(refs.Name(prefix)))) {
		if !v.scope.Visible(ref.Name) {
			continue
		}
		if name, _ := v.scope.Strip(ref.Name); name != refs.Head {
			if err := add(name, ref); err != nil {
				return err
			}
		}
	}
	return nil
}
