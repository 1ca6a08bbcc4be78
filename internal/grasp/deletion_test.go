package grasp_test

import (
	"testing"
	"time"

	"packd/internal/nostr"
)

const day = 24 * time.Hour

func (w *world) deletion(by key, target event) event {
	return w.sign(by, 5, tag{"e", target.ID.String()})
}

func TestDeletionAffectsOnlyItsAuthor(t *testing.T) {
	w := newWorld(t)
	announcement, _ := w.host(alice)
	about := tag{"a", coordinate(alice)}
	own, other := w.accept(w.sign(bob, 1621, about)), w.accept(w.sign(carol, 1621, about))
	w.refuse(w.sign(bob, 5, tag{"e", own.ID.String()}, tag{"e", other.ID.String()}), "invalid:", "someone else")
	w.refuse(w.sign(bob, 5), "invalid:")
	w.accept(w.sign(bob, 5, about))
	w.serves(own, other, announcement)

	request := w.accept(w.deletion(bob, own))
	w.refuse(own, "blocked:", "deleted")
	w.accept(w.deletion(bob, request))
	w.serves(request)

	w.step("a request may come before its target, and binds only its author")
	later, others := w.sign(bob, 1621, about), w.sign(carol, 1621, about)
	w.accept(w.sign(bob, 5, tag{"e", later.ID.String()}, tag{"e", others.ID.String()}))
	w.refuse(later, "blocked:")
	w.accept(others)

	w.step("by address, it covers the versions up to its own time")
	article := func() event { return w.sign(bob, 30023, about, tag{"d", "x"}) }
	before, stored := article(), w.accept(article())
	address := tag{"a", "30023:" + bob.String() + ":x"}
	w.accept(bob.Sign(5, before.CreatedAt, "", address))
	w.serves(stored)
	w.accept(w.sign(bob, 5, address))
	w.refuse(stored, "blocked:")
	w.accept(article())
}

func TestDeletionRequestsAreKeptForABoundedTime(t *testing.T) {
	w := newWorld(t)
	stored, enforced, forgotten := w.accept(w.sign(alice, 10317)), w.sign(bob, 10317), w.sign(carol, 10317)
	used := w.accept(w.deletion(alice, stored))
	unused, late := w.accept(w.deletion(carol, forgotten)), w.accept(w.deletion(bob, enforced))
	w.pass(29 * day)
	w.serves(unused, late)
	w.pass(day)
	w.hides(unused, late)
	w.pass(179 * day)
	w.refuse(enforced, "blocked:")
	w.pass(day)
	w.accept(forgotten)
	w.serves(used, late)
	w.pass(60 * day)
	w.hides(used)
	w.refuse(stored, "blocked:")
}

func TestDeletingAStateRestoresThePreviousOne(t *testing.T) {
	w := newWorld(t)
	announcement, first := w.host(alice)
	second := w.hold(w.state(alice, "main", c2, "next", c2))
	w.push(alice, "main", c2)
	w.accept(w.deletion(alice, second))
	w.serves(first)
	w.refs(alice, "main", c1)

	w.step("with none left, the announcement is held again")
	w.accept(w.deletion(alice, first))
	w.hides(announcement, first, second)
	w.online(alice)
	w.accept(w.state(alice, "main", c1))
	w.serves(announcement)
}

func TestDeletingAPullRequestRemovesItsRef(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.accept(w.deletion(stranger, w.accept(w.pull(c1, alice))))
	w.pass(time.Minute)
	w.refs(alice, "main", c1)
}

func TestRepositoryGoesOfflineAndComesBack(t *testing.T) {
	for name, leave := range map[string]func(*world){
		"deleted": func(w *world) { w.accept(w.sign(alice, 5, tag{"a", coordinate(alice)})) },
		"moved":   func(w *world) { w.refuse(w.elsewhere(alice), "invalid:", "now offline") },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			announcement, state := w.host(alice)
			w.hold(w.announcement(bob))
			w.accept(w.state(bob, "main", c1))
			issue := w.accept(w.sign(carol, 1621, tag{"a", coordinate(alice)}))
			reply := w.accept(w.sign(stranger, 1111, tag{"E", issue.ID.String()}))
			shared := w.accept(w.sign(carol, 1621, tag{"a", coordinate(alice)}, tag{"a", coordinate(bob)}))
			sharedReply := w.accept(w.sign(stranger, 1111, tag{"E", shared.ID.String()}, tag{"A", coordinate(alice)}))

			leave(w)
			w.offline(alice)
			w.hides(announcement, state, issue, reply)
			w.serves(shared, sharedReply)
			w.refuse(announcement, "blocked:")

			w.pass(89 * day)
			w.accept(w.announcement(alice))
			w.serves(state, issue, reply)
			w.refs(alice, "main", c1)
			w.pass(2 * day)
			w.serves(state, issue, reply)

			leave(w)
			w.pass(90 * day)
			w.onDisk(alice, false)
			w.hold(w.announcement(alice))
			w.accept(w.state(alice, "main", c1))
			w.hides(state, issue, reply)
		})
	}
}

func TestVanishRemovesEverythingByItsAuthor(t *testing.T) {
	w := newWorld(t)
	announcement, state := w.host(alice)
	list, others := w.accept(w.sign(alice, 10317)), w.accept(w.sign(bob, 10317))
	const vanish nostr.Kind = 62
	w.refuse(w.sign(alice, vanish, tag{"relay", "wss://other.example"}), "invalid:")
	w.accept(w.sign(alice, vanish, tag{"relay", w.relayURL() + "/"}))
	w.hides(announcement, state, list)
	w.serves(others)
	w.offline(alice)
	w.refuse(list, "blocked:")
	w.accept(w.sign(bob, vanish, tag{"relay", "ALL_RELAYS"}))
	w.hides(others)
}
