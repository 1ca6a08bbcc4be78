package grasp_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"packd/internal/gates/pushlog"
	"packd/internal/git/object"
	"packd/internal/store"
	"packd/internal/testkit/nostrtest"
)

func TestStateMovesRefsWithNoPush(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(alice))
	w.hold(w.state(alice, "main", c3, "old", c2, "refs/tags/v1", annotated, "refs/tags/v1^{}", c1,
		"alias", "ref: refs/heads/main", "pr/x", unrelated, "refs/notes/commits", unrelated))
	w.push(alice, "main", c3, "old", c2, "refs/tags/v1", annotated)
	pull := w.accept(w.pull(c2, alice))

	w.step("a rewind, a deletion, a new name, and a directory in place of a branch")
	w.accept(w.state(alice, "main", c1, "old/er", c3, "refs/tags/light", c2, "HEAD", "refs/heads/old/er"))
	w.refs(alice, "main", c1, "old/er", c3, "refs/tags/light", c2, pullRef(pull), c2)
	w.head(alice, "old/er")

	w.step("and back; HEAD stays when the state names a branch that it lacks")
	w.accept(w.state(alice, "main", c3, "old", c1, "HEAD", "ref: refs/heads/main"))
	w.accept(w.state(alice, "main", c3, "old", c1, "HEAD", "ref: refs/heads/absent"))
	w.refs(alice, "main", c3, "old", c1, pullRef(pull), c2)
	w.head(alice, "main")

	w.step("a state with no refs empties the repository")
	w.accept(w.state(alice))
	w.refs(alice, pullRef(pull), c2)
	w.fsck(alice)
}

func TestStateThatCannotBeMetIsHeld(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.hold(w.state(alice, "main", strings.Repeat("0", 40)))
	w.hold(w.state(alice, "main", c1, "a..b", c1))
	w.hold(w.state(alice, "main", c1, "next", "abc123"))
	w.reject(alice, "next", c2, "malformed id for refs/heads/next")
	w.refs(alice, "main", c1)

	w.step("another identifier's objects do not count")
	w.hold(w.announcementOf(alice, "second"))
	w.hold(w.sign(alice, 30618, tag{"d", "second"}, tag{"refs/heads/main", c1}))
}

func TestBranchesArriveOneAtATime(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(alice))
	served := w.hold(w.state(alice, "main", c1, "gone", c1))
	w.push(alice, "main", c1) // the rest needs no more objects
	w.refs(alice, "main", c1, "gone", c1)

	state := w.hold(w.state(alice, "main", c2, "other", unrelated, "next", c3, "HEAD", "ref: refs/heads/next"))
	w.push(alice, "main", c2, "next", c3)
	w.head(alice, "next")
	w.hides(state)
	w.serves(served)

	w.step("neither the sweep nor a stranger may undo the part that has landed")
	w.pass(time.Minute)
	w.reject(alice, "main", c1, "but the state has refs/heads/main at "+c2)
	w.reject(alice, "next", "", "cannot delete")

	w.push(alice, "other", unrelated)
	w.refs(alice, "main", c2, "other", unrelated, "next", c3)
	w.serves(state)
	w.hides(served)
}

func TestSeveralStatesMayBeHeld(t *testing.T) {
	w := newWorld(t)
	_, oldest := w.host(alice)
	first, second := w.hold(w.state(alice, "main", c2)), w.hold(w.state(alice, "main", c3))
	w.answer(first, true, "duplicate:")
	w.push(alice, "main", c2)
	w.serves(first)
	w.push(alice, "main", c3)
	w.serves(second)
	w.answer(oldest, true, "duplicate:")
	w.hides(oldest, first)

	w.step("a push follows one state, and never a mixture")
	w.hold(w.state(alice, "main", c3, "a", large))
	w.hold(w.state(alice, "main", c3, "b", unrelated))
	output, _ := w.tryPush(alice, "a", large, "b", unrelated)
	w.contains(output, "refs/heads/a is not in the state")
	w.refs(alice, "main", c3, "b", unrelated)
}

func TestHeldStateExpiresAndMayBeResent(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	state := w.hold(w.state(alice, "main", c2))
	w.pass(29 * time.Minute)
	w.answer(state, true, "duplicate:")
	w.pass(time.Minute)
	w.reject(alice, "main", c2, "but the state has")
	w.hold(state)
	w.push(alice, "main", c2)
	w.serves(state)
}

func TestHeldEventsAreReleasedToSubscribersAfterARestart(t *testing.T) {
	w := newWorld(t)
	announcement, state := w.hold(w.announcement(alice)), w.hold(w.state(alice, "main", c1))
	w.restart()
	watcher := nostrtest.Dial(t, w.url)
	if stored := watcher.Subscribe("all", `{}`); len(stored) > 0 {
		t.Fatalf("%d held events are served", len(stored))
	}
	w.push(alice, "main", c1)
	if watcher.Next().Event.ID != announcement.ID || watcher.Next().Event.ID != state.ID {
		t.Error("the subscriber heard something else")
	}
}

func TestSweepFinishesWhatACrashCutShort(t *testing.T) {
	w := newWorld(t)
	announcement, state := w.hold(w.announcement(alice)), w.hold(w.state(alice, "main", c1))
	w.stop()
	w.git.Git("push", w.repoDir(alice), c1+":refs/heads/main") // the push has landed, and nothing has followed
	w.start()
	w.pass(time.Hour)
	w.serves(announcement, state)
}

func TestCopiesFollowTheState(t *testing.T) {
	w := newWorld(t)
	w.host(alice, bob)

	w.step("a co-maintainer's new copy is filled, and its announcement served, at once")
	w.accept(w.announcement(bob, alice))
	w.refs(bob, "main", c1)

	w.step("so is a mirror, whose owner has no say")
	w.accept(w.announcementOf(alice, "app", tag{"M", alice.String()}, tag{"m", bob.String()}))
	w.accept(w.announcementOf(carol, "app", tag{"M", alice.String()}))
	w.refuse(w.state(carol, "main", c2), "invalid:")

	w.step("a push to any copy reaches all before it ends")
	w.hold(w.state(bob, "next", c3, "refs/tags/v1", annotated, "HEAD", "ref: refs/heads/next"))
	w.push(bob, "next", c3, "refs/tags/v1", annotated)
	for _, owner := range []key{alice, bob, carol} {
		w.refs(owner, "next", c3, "refs/tags/v1", annotated)
		w.head(owner, "next")
		w.fsck(owner)
	}

	w.step("a pull request does too")
	pull := w.hold(w.pull(large, alice))
	w.push(bob, pullRef(pull), large)
	w.refs(alice, "next", c3, "refs/tags/v1", annotated, pullRef(pull), large)
}

func TestOneStatePushedToTwoCopiesAtOnce(t *testing.T) {
	w := newWorld(t)
	w.host(alice, bob)
	w.accept(w.announcement(bob, alice))
	for _, tip := range []string{c2, c3, large, unrelated} {
		state := w.hold(w.state(alice, "main", tip))
		var pushes sync.WaitGroup
		for _, owner := range []key{alice, bob, alice} {
			pushes.Go(func() {
				if output, err := w.tryPush(owner, "main", tip); err != nil {
					t.Errorf("%v\n%s", err, output)
				}
			})
		}
		pushes.Wait()
		w.serves(state)
		w.refs(alice, "main", tip)
		w.refs(bob, "main", tip)
	}
}

func TestMembershipChangesMoveRefs(t *testing.T) {
	w := newWorld(t)
	_, own := w.host(alice, bob)
	w.hold(w.announcement(bob))
	w.hold(w.state(bob, "main", c2))
	w.push(bob, "main", c2)
	w.refs(alice, "main", c1)

	w.step("accepting the invitation applies the newcomer's later state")
	w.accept(w.announcement(bob, alice))
	w.refs(alice, "main", c2)
	w.serves(own)

	w.step("a maintainer's state that has lost already is served, and moves nothing")
	w.accept(alice.Sign(30618, own.CreatedAt+1, "", tag{"d", "app"}, tag{"refs/heads/lost", c1}, tag{"refs/heads/main", c1}))
	w.refs(alice, "main", c2)

	w.step("removal brings the owner's back, and a held state counts no longer")
	w.hold(w.state(bob, "main", c3))
	w.accept(w.announcement(alice))
	w.refs(alice, "main", c1, "lost", c1)
	w.reject(alice, "main", c3, "but the state has")
}

func TestAnInvitationGivesNoRights(t *testing.T) {
	w := newWorld(t)
	w.host(alice, bob)
	w.accept(w.elsewhere(bob))
	w.refuse(w.state(bob, "main", c2), "invalid:", "must list each other")
	w.refuse(w.elsewhere(carol, alice, carol), "invalid:")
}

func TestHiddenCommitsCannotBeCopiedOut(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.hold(w.state(alice, "main", c2))
	w.push(alice, "main", c2)
	w.accept(w.state(alice, "main", c1))
	w.restart() // forgets the tips that were displaced lately
	w.hold(w.pull(c2, alice))
	w.hold(w.announcement(stranger))
	w.hold(w.state(stranger, "main", c2))

	w.step("the maintainer can have it back")
	w.accept(w.state(alice, "main", c2))
}

func (w *world) stores(owner key, id string) bool {
	r, err := store.Open(w.t.Context(), w.server.Data.Store, pathOf(owner))
	w.check(err)
	defer r.Close()
	view, err := r.Snapshot()
	w.check(err)
	defer view.Close()
	parsed, err := object.ParseID(id)
	w.check(err)
	return view.Has(parsed)
}

func rule(owner key, lines ...string) string {
	return fmt.Sprintf("[[rule]]\nrepos = [%q]\n%s", owner.Npub()+"/app", strings.Join(lines, "\n"))
}

func TestRulesHoldForStates(t *testing.T) {
	w := newWorld(t, rule(alice, `refs = ["refs/heads/main"]`, "deny_force_push = true", "deny_delete = true"))
	w.host(alice, bob)
	w.accept(w.announcement(bob, alice))
	current := w.hold(w.state(alice, "main", c2))
	w.push(alice, "main", c2)

	w.step("a refused state moves nothing, not even in a copy that has no rules")
	w.refuse(w.state(bob, "main", c1, "new", c1), "blocked:", "refs/heads/main", "deny_force_push")
	w.refuse(w.state(alice, "main/sub", c2), "blocked:", "deny_delete")
	w.refs(alice, "main", c2)
	w.refs(bob, "main", c2)

	w.step("a held state is refused when its objects come, and the pusher is told")
	state := w.hold(w.state(alice, "next", c3))
	w.contains(w.push(alice, "next", c3), "is not served", "deny_delete")
	w.hides(state)
	w.serves(current)
	w.refs(alice, "main", c2, "next", c3)
	entries, err := w.server.Data.Pushes(t.Context(), pushlog.Query{Path: pathOf(alice), Limit: 2})
	w.check(err)
	w.contains(fmt.Sprintf("%+v", entries), "User:"+alice.Npub(), "Protocol:nostr", "deny_delete")

	w.step("a push that the state names still has to pass")
	w.hold(w.state(alice, "main", unrelated))
	w.reject(alice, "main", unrelated, "deny_force_push")
	if w.stores(alice, unrelated) {
		t.Error("the refused commit has landed")
	}
}

func TestRulesKnowTheStatesAuthor(t *testing.T) {
	w := newWorld(t, rule(alice, `refs = ["refs/heads/main"]`, `push_users = ["`+alice.Npub()+`"]`))
	w.host(alice, bob)
	w.accept(w.elsewhere(bob, alice))
	w.hold(w.state(bob, "main", c1, "next", c2))
	w.push(alice, "next", c2)
	w.refuse(w.state(bob, "main", c2), "blocked:", "push_users")
	w.accept(w.state(alice, "main", c2))
}

func TestAMirrorCannotBlockAState(t *testing.T) {
	w := newWorld(t, rule(carol, "deny_delete = true"))
	w.host(alice)
	w.accept(w.announcementOf(alice, "app", tag{"M", alice.String()}))
	w.accept(w.announcementOf(carol, "app", tag{"M", alice.String()}))
	w.accept(w.state(alice, "renamed", c1))
	w.refs(alice, "renamed", c1)
	w.refs(carol, "main", c1)
}
