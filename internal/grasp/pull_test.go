package grasp_test

import (
	"strings"
	"testing"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/store"
)

func TestPullRefFirstThenEvent(t *testing.T) {
	w := newWorld(t)
	announcement, _ := w.host(alice)
	pull := w.pull(c2, alice)
	w.push(alice, pullRef(pull), c2)
	w.pass(19 * time.Minute)
	w.accept(pull)

	w.step("a matched ref neither expires nor changes")
	w.pass(time.Hour)
	w.reject(alice, pullRef(pull), c3, "the pull request's tip is")
	w.reject(alice, pullRef(pull), "", "does not change")

	w.step("an update has a ref of its own")
	update := w.hold(w.sign(stranger, 1619, tag{"a", coordinate(alice)}, tag{"E", pull.ID.String()}, tag{"c", c3}))
	w.push(alice, pullRef(update), c3)
	w.serves(update)
	w.refs(alice, "main", c1, pullRef(pull), c2, pullRef(update), c3)

	w.step("merging it needs no push")
	w.accept(w.state(alice, "main", c3))

	w.step("other events and other objects get no ref")
	w.reject(alice, pullRef(announcement), c2, "not a pull request")
	w.reject(alice, pullRef(w.pull(annotated, alice)), annotated, "not a commit")
	w.refuse(w.sign(stranger, 1618, tag{"a", coordinate(alice)}), "invalid:", "c tag")
	w.refuse(w.pull(c2, bob), "restricted:")
}

func TestPullFindsItsCommitElsewhere(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.step("below a wrong ref")
	below := w.pull(c2, alice)
	w.push(alice, pullRef(below), c3)
	w.accept(below)

	w.step("in a later push to a branch")
	waiting := w.hold(w.pull(large, alice))
	w.hold(w.state(alice, "main", large))
	w.push(alice, "main", large)
	w.serves(waiting)
	w.refs(alice, "main", large, pullRef(below), c2, pullRef(waiting), large)
}

func TestUnclaimedRefExpiresAndIsReclaimed(t *testing.T) {
	w := newWorld(t, rule(alice, "deny_delete = true"))
	w.host(alice)
	ref, waiting := pullRef(w.pull(large, alice)), w.hold(w.pull(c2, alice))
	w.push(alice, ref, large)
	w.restart(rule(alice, "deny_delete = true"))
	w.pass(19 * time.Minute)
	w.refs(alice, "main", c1, ref, large)
	w.pass(time.Minute)
	w.refs(alice, "main", c1)

	w.step("a held pull request lasts 30 minutes")
	w.answer(waiting, true, "duplicate:")
	w.pass(10 * time.Minute)
	w.hold(waiting)

	w.restart()
	r, err := store.Open(t.Context(), w.server.Data.Store, pathOf(alice))
	w.check(err)
	defer r.Close()
	w.check(maintain.Run(t.Context(), r.Repo, maintain.Options{Full: true, PruneNow: true}))
	if w.stores(alice, large) {
		t.Error("the expired ref's commit is still stored")
	}
}

func TestAnonymousWritesAreCapped(t *testing.T) {
	w := newWorld(t, "[grasp]", `pull_request_size = "16 KiB"`, "pending_pull_requests = 2", "pull_requests_per_minute = 6")
	w.host(alice)
	ref := func(digit string) string { return "refs/nostr/" + strings.Repeat(digit, 64) }

	w.step("size, also beside a command that a state names")
	w.reject(alice, ref("1"), large, "grasp.pull_request_size")
	w.hold(w.state(alice, "main", c2))
	output, _ := w.tryPush(alice, "main", c2, ref("1"), large)
	w.contains(output, "grasp.pull_request_size")

	w.step("count, which does not stop a pull request whose event is known")
	output, _ = w.tryPush(alice, ref("1"), c1, ref("2"), c1, ref("3"), c1)
	w.contains(output, "grasp.pending_pull_requests")
	pull := w.hold(w.pull(unrelated, alice))
	w.push(alice, pullRef(pull), unrelated)

	w.step("rate")
	w.reject(alice, ref("1"), "", "grasp.pull_requests_per_minute")
	w.pass(time.Minute)
	w.push(alice, ref("1"), "")
	w.refs(alice, "main", c1, ref("2"), c1, pullRef(pull), unrelated)

	w.pass(20 * time.Minute)
	w.push(alice, ref("3"), c1)

	w.step("size again, for commits that would be copied from the author's own repository")
	w.hold(w.announcement(stranger))
	w.hold(w.state(stranger, "main", large))
	w.push(stranger, "main", large)
	w.accept(w.sign(stranger, 1618, tag{"a", coordinate(alice)}, tag{"a", coordinate(stranger)}, tag{"c", large}))
	if w.stores(alice, large) {
		t.Error("the commit was copied past the limit")
	}
}
