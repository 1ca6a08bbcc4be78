package grasp

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/nostr"
)

// An admission is what Authorize learned of a push that it let in.
type admission struct {
	ctx     context.Context // ends with the push
	project *project
	copy    *hostedCopy
	state   *state        // what its branches and tags follow; nil if it has none
	pulls   []nostr.Entry // the known events of its pull-request refs
}

var admissionOf gate.Key[*admission]

// Authorize implements gate.Gate. It decides from the commands alone, so a refused push costs no disk.
func (s *Service) Authorize(ctx context.Context, p *gate.Push) error {
	if !p.Repo.IsNostr() {
		return nil
	}
	p.OwnsHead = true
	p.Idempotent = true
	// libgit2 tells its caller that a push succeeded unless the refusal is also a fatal error.
	p.Fatal = strings.Contains(p.UserAgent, "libgit2")
	project, c, err := s.loadCopy(ctx, p.Repo)
	if err != nil {
		return err
	}
	if c == nil {
		return errOffline
	}
	if p.Protocol != ident.Nostr { // those are our own moves, which the events have decided already
		if err := s.admitPush(p, &admission{ctx: ctx, project: project, copy: c}); err != nil {
			return err
		}
	}
	return s.limitSize(ctx, p, c)
}

var errOffline = &gate.Refusal{Reason: "repository is not announced", Advice: "Announce it on this server's relay, and push again."}

func (s *Service) admitPush(p *gate.Push, a *admission) (err error) {
	branches, pulls := sortCommands(p)
	if a.state = judgeCommands(a.project.candidates(a.copy), branches); a.state != nil && len(pulls) == 0 {
		p.User = ident.User(a.state.PubKey.Npub()) // who sends the bytes does not matter
	}
	if a.pulls, err = s.admitUploads(a.ctx, p, pulls); err != nil || !p.Alive() {
		return err
	}
	p.Watchers = append(p.Watchers, func(ctx context.Context, moment refs.State, updates []refs.Update) error {
		if moment != refs.Prepared {
			return nil
		}
		return s.recheckUpdates(ctx, p.Repo, updates)
	})
	admissionOf.Set(p, a)
	s.mu.Lock()
	s.pushes[a] = true
	s.mu.Unlock()
	if owner := a.project.announcements[a.copy.owner]; a.state != nil && owner != nil && owner.status == held {
		return s.write(a.ctx, func(ed *edit) { ed.renew(a.project, a.copy) })
	}
	return nil
}

// renew keeps the events that a push depends on from expiring while it runs.
func (a *admission) renew(ed *edit) {
	if a.state != nil {
		ed.renew(a.project, a.copy)
		ed.setStatus(newEntry(a.state.Event, held), held)
	}
	for _, pull := range a.pulls {
		ed.setStatus(newEntry(pull.Event, held), held)
	}
}

// sortCommands finishes the commands that need no event, and divides the rest into those that
// a state decides and those that a pull request does.
func sortCommands(p *gate.Push) (branches, pulls []*gate.Command) {
	for _, c := range p.Pending() {
		switch current := p.Current(c.Ref); {
		case current == c.New:
			c.AlreadyTrue() // a state may have moved the ref since the client looked
		case c.IsDelete() && c.Old.IsZero():
			c.Refuse("reference exists", "It was made after your client looked. Fetch, then push again.")
		case c.Target != c.Ref:
			c.Refuse("symbolic ref", fmt.Sprintf("Push to %s instead.", c.Target))
		case isStateRef(c.Ref):
			branches = append(branches, c)
		case c.Ref.Under(pullPrefix):
			pulls = append(pulls, c)
		case c.Ref.Under(proposalPrefix):
			c.Refuse("pr/ branches are not stored: push to refs/nostr/<event-id>",
				"Nostr clients show pull requests as pr/ branches. Send yours with 'ngit send',\n"+
					"or push its tip to refs/nostr/<event-id> and publish that event.")
		default:
			c.Refuse("only refs/heads/, refs/tags/ and refs/nostr/<event-id> are stored",
				"A repository's Nostr state covers branches and tags, and nothing else. Leave this ref out.")
		}
	}
	return branches, pulls
}

// recheckUpdates runs with the refs locked: events may have arrived while the pack was received.
func (s *Service) recheckUpdates(ctx context.Context, path ident.Repo, updates []refs.Update) error {
	project, c, err := s.loadCopy(ctx, path)
	if err != nil {
		return err
	}
	if c == nil {
		return errOffline
	}
	var branches []gate.Update
	for _, u := range updates {
		update := gate.Update{Ref: u.Name, Old: u.Old, New: u.New}
		if isStateRef(u.Name) {
			branches = append(branches, update)
		} else if u.Name.Under(pullPrefix) {
			if _, err := s.judgeUpload(ctx, path, update); err != nil {
				return err
			}
		}
	}
	if _, refusals := judge(project.candidates(c), branches); len(refusals) > 0 {
		return &gate.Refusal{Reason: "the state changed during the push", Advice: "Fetch, and push again with your Nostr Git client."}
	}
	return nil
}

// Inspect implements gate.Gate.
func (s *Service) Inspect(_ context.Context, p *gate.Push) error {
	if !p.Repo.IsNostr() {
		return nil
	}
	for _, c := range p.Pending() {
		if !c.Ref.Under(pullPrefix) || c.IsDelete() {
			continue
		}
		kind, _, err := p.View.Stat(c.New)
		if err != nil {
			return err
		}
		if kind != object.TypeCommit {
			c.Refuse("not a commit", fmt.Sprintf("%s is a %s. Push the tip commit of your pull request.", c.New, kind))
		}
	}
	return nil
}

// Finished implements gate.Gate. Clients query as soon as their push ends, so the events that
// waited for it are served first.
func (s *Service) Finished(ctx context.Context, p *gate.Push) {
	if !p.Repo.IsNostr() {
		return
	}
	a := admissionOf.Get(p)
	s.mu.Lock()
	delete(s.pushes, a)
	s.mu.Unlock()
	if a == nil || len(p.Updates()) == 0 {
		return
	}
	err := errors.Join(s.settleBranches(ctx, p, a), s.settlePulls(ctx, p, a))
	if err != nil {
		s.Log.Error("cannot release the events of a push", "repo", p.Repo, "push", p.ID, "error", err)
		_, _ = fmt.Fprintln(p.Messages, "warning: the push has landed, but its events are not served yet; the server will try again")
	}
}

func (s *Service) settleBranches(ctx context.Context, p *gate.Push, a *admission) error {
	if a.state == nil {
		return nil
	}
	return s.withProjectLock(ctx, a.project.identifier, func(lp *lockedProject) error {
		lp.messages = p.Messages
		// Refs that follow a held state are ahead of the winner. Any others may be behind it now.
		c, followed := lp.copyOf(a.copy.owner), lp.state(a.state.ID)
		if c.online() && lp.winner(c) != nil && (followed == nil || followed.status != held || lp.winner(c).Supersedes(followed.Event)) {
			if err := lp.write(func(ed *edit) { ed.setApplied(c, noState) }); err != nil {
				return err
			}
		}
		return lp.settle()
	})
}
