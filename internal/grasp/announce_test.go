package grasp_test

import (
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"packd/internal/records/catalog"
)

func TestAnyIdentifierGetsItsOwnRepository(t *testing.T) {
	w := newWorld(t)
	ids := []string{"app", "App", "app.git", "my app", "my+app", "my%20app", "🦀", "-", "~x", ".hidden", "a:b?c#d", "line\nbreak", "info",
		strings.Repeat("long", 300)}
	for _, id := range ids {
		w.status(w.repoURL(alice, id)+advertisement, http.StatusNotFound)
		w.hold(w.announcementOf(alice, id))
		w.status(w.repoURL(alice, id)+advertisement, http.StatusOK)
	}
	entries, err := w.server.Data.Store.List(t.Context())
	paths := catalog.Paths(entries)
	if len(paths) != len(ids) {
		t.Fatalf("%d identifiers have the repositories %q; %v", len(ids), paths, err)
	}
	for _, path := range paths { // the pages link to these
		w.status(w.url+path.URLPath()+advertisement, http.StatusOK)
	}
	w.hold(w.sign(alice, 30618, tag{"d", "my app"}, tag{"refs/heads/main", c1}))
	w.git.Git("push", w.repoURL(alice, "my app"), c1+":refs/heads/main")
	w.contains(w.status(strings.TrimSuffix(w.repoURL(alice, "my app"), ".git")+advertisement, http.StatusOK), c1)
	w.refs(alice)
}

func TestBadIdentifiersAndPathsAreRefused(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(alice))
	for _, id := range []string{"", ".", "..", "a/b", `a\b`, "a\x00b", "../" + alice.Npub() + "/app"} {
		w.refuse(w.announcementOf(bob, id), "invalid:", "d tag")
		w.status(w.repoURL(bob, id)+advertisement, http.StatusNotFound)
	}
	w.refuse(w.sign(bob, 30617, tag{"clone", w.repoURL(bob, "app")}, tag{"relays", w.relayURL()}), "invalid:", "d tag")
	w.refuse(w.announcementOf(bob, "app", tag{"clone", "https://other.example/app.git"}), "invalid:", "one clone tag")
	for _, path := range []string{
		strings.ToUpper(alice.Npub()) + "/app.git", alice.Npub() + "%2Fapp.git", alice.Npub() + "/%2561pp.git",
		alice.Npub() + "/app.git.git", alice.Npub() + "/app/more.git", alice.Npub(),
	} {
		w.status(w.url+"/"+path+advertisement, http.StatusNotFound)
	}
	w.status(w.url+"/"+alice.Npub()+"/%61pp.git"+advertisement, http.StatusOK)
}

func TestPageShowsTheAnnouncement(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcementOf(alice, "my app", tag{"description", "<b>Fast</b> & small"}, listing([]key{bob, carol})))
	w.accept(w.sign(bob, 30617, tag{"d", "my app"}, listing([]key{alice})))
	check := func() {
		page := w.status(w.repoURL(alice, "my app"), http.StatusOK)
		w.contains(page, "&lt;b&gt;Fast&lt;/b&gt; &amp; small", bob.Npub(), "git clone "+w.repoURL(alice, "my app"), "https://ngit.dev",
			"git clone nostr://"+alice.Npub()+"/"+url.QueryEscape(w.relayURL())+"/my%20app")
		if strings.Contains(page, carol.Npub()) {
			t.Error("someone who is only invited is shown as a maintainer")
		}
	}
	check()
	w.hold(w.sign(alice, 30618, tag{"d", "my app"}, tag{"refs/heads/main", c1}))
	w.git.Git("push", w.repoURL(alice, "my app"), c1+":refs/heads/main")
	check()
}

func TestAnnouncementUpdates(t *testing.T) {
	w := newWorld(t)
	older := w.announcement(alice)
	first := w.hold(w.announcement(alice))
	w.answer(first, true, "duplicate:")
	w.answer(older, true, "duplicate:")

	w.step("an update to a held announcement stays held, and restarts its time")
	w.pass(20 * time.Minute)
	second := w.hold(w.announcement(alice))
	w.pass(20 * time.Minute)
	w.hold(w.state(alice, "main", c1))
	w.push(alice, "main", c1)
	w.serves(second)

	w.step("an update to a served one is served at once")
	w.accept(w.announcement(alice))
	w.hides(older, first, second)
}

func TestSameSecondAnnouncementsBothGetTrue(t *testing.T) {
	w := newWorld(t)
	winner := w.announcement(alice)
	loser := alice.Sign(winner.Kind, winner.CreatedAt, "again", winner.Tags...)
	if loser.ID.String() < winner.ID.String() {
		winner, loser = loser, winner
	}
	w.hold(winner)
	w.answer(loser, true, "duplicate:")
	w.hold(w.state(alice, "main", c1))
	w.push(alice, "main", c1)
	w.serves(winner)
	w.hides(loser)
}

func TestHeldAnnouncementExpiresAndRevives(t *testing.T) {
	w := newWorld(t)
	announcement := w.hold(w.announcement(alice))
	w.hold(w.announcementOf(bob, "app"))
	w.pass(29 * time.Minute)
	w.online(alice)
	w.pass(time.Minute)
	w.offline(alice)
	w.onDisk(alice, false)

	w.step("within a day, a state revives it")
	w.pass(23 * time.Hour)
	w.hold(w.state(alice, "main", c1))
	w.push(alice, "main", c1)
	w.serves(announcement)

	w.step("after a day it is forgotten")
	w.offline(bob)
	w.pass(time.Hour)
	w.refuse(w.state(bob, "main", c1), "invalid:", "announce it first")
}

func TestStatesAndPushesRenewAHeldAnnouncement(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(alice))
	w.pass(20 * time.Minute)
	w.hold(w.state(alice, "main", c1, "next", c2))
	w.pass(20 * time.Minute)
	w.push(alice, "main", c1)
	w.pass(29 * time.Minute)
	w.online(alice)
	w.reject(alice, "next", c2, "no state event")
	w.pass(time.Minute)
	w.offline(alice)
	w.onDisk(alice, true) // what a push has landed is not thrown away with the announcement
}

func TestDroppingThisServiceEvictsAHeldRepository(t *testing.T) {
	w := newWorld(t)
	replay := w.elsewhere(alice)
	announcement := w.hold(w.announcement(alice, bob))
	w.answer(replay, true, "duplicate:")
	w.online(alice)

	w.hold(w.announcement(bob))
	state := w.hold(w.state(bob, "main", c1))
	w.refuse(w.elsewhere(alice), "invalid:", "now offline")
	w.offline(alice)
	w.onDisk(alice, false)
	w.refuse(announcement, "blocked:")
	w.offline(alice)

	w.step("another owner's held state stays")
	w.push(bob, "main", c1)
	w.serves(state)
}

func TestOperatorLists(t *testing.T) {
	allow := `allow = ["` + alice.Npub() + `"]`
	w := newWorld(t, "[grasp]", allow, `block = ["`+stranger.Npub()+`"]`, "repos_per_owner = 2")
	w.host(alice, bob)
	w.refuse(w.announcement(carol), "blocked:", "allow list")
	w.refuse(w.sign(stranger, 1621, tag{"a", coordinate(alice)}), "blocked:")
	w.accept(w.sign(carol, 1621, tag{"a", coordinate(alice)}))

	w.step("a co-maintainer who may own nothing still maintains")
	w.accept(w.announcement(bob, alice))
	w.offline(bob)
	w.hold(w.state(bob, "main", c2))
	w.push(alice, "main", c2)

	w.step("the quota counts repositories, not updates")
	w.hold(w.announcementOf(alice, "second"))
	w.refuse(w.announcementOf(alice, "third"), "blocked:", "grasp.repos_per_owner")
	w.hold(w.announcementOf(alice, "second"))

	w.step("blocking an owner hides their repositories, and loses nothing")
	w.restart("[grasp]", `block = ["`+alice.Npub()+`"]`)
	w.offline(alice)
	w.restart()
	w.refs(alice, "main", c2)
}

func TestOwnerQuota(t *testing.T) {
	w := newWorld(t, "[grasp]", `owner_quota = "100 KiB"`)
	w.hold(w.announcement(alice))
	w.hold(w.state(alice, "main", large))
	w.push(alice, "main", large)
	w.hold(w.announcementOf(alice, "second"))
	w.hold(w.sign(alice, 30618, tag{"d", "second"}, tag{"refs/heads/main", large}))
	output, _ := w.git.Try("push", w.repoURL(alice, "second"), large+":refs/heads/main")
	w.contains(output, "[remote rejected]", "grasp.owner_quota")

	w.step("over the quota, refs can still be moved back")
	w.restart("[grasp]", `owner_quota = "1 KiB"`)
	w.accept(w.state(alice, "main", c1))
	w.refs(alice, "main", c1)
}

func TestWhichEventsAreAnchors(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(bob))
	w.refuse(w.sign(stranger, 1621, tag{"a", coordinate(bob)}), "restricted:")

	w.step("what anyone may publish anchors nothing")
	note := w.sign(stranger, 1)
	list := w.accept(w.sign(stranger, 10317, tag{"e", note.ID.String()}))
	deletion := w.accept(w.sign(carol, 5, tag{"e", note.ID.String()}))
	w.refuse(note, "restricted:")
	w.refuse(w.sign(stranger, 1, tag{"e", list.ID.String()}, tag{"e", deletion.ID.String()}), "restricted:")
}

func TestReplaceableAndEphemeralEvents(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	about := tag{"a", coordinate(alice)}
	oldest := w.sign(carol, 30023, about, tag{"d", "x"})
	replaced, other := w.accept(w.sign(carol, 30023, about, tag{"d", "x"})), w.accept(w.sign(carol, 30023, about, tag{"d", "y"}))
	latest := w.accept(w.sign(carol, 30023, about, tag{"d", "x"}))
	w.answer(oldest, true, "duplicate:")
	w.answer(latest, true, "duplicate:")
	w.serves(other, latest)
	w.hides(oldest, replaced)

	w.relay.Subscribe("live", `{"kinds":[20001]}`)
	fleeting := w.answer(w.sign(carol, 20001, about), true, "")
	w.hides(fleeting)
	if w.relay.Next().Event.ID != fleeting.ID {
		t.Error("the ephemeral event was not passed on")
	}
}

func TestRemovedRepositoryStartsAfresh(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	_, err := w.server.Data.RemoveRepo(t.Context(), pathOf(alice))
	w.check(err)
	w.offline(alice)
	w.hold(w.state(alice, "next", c2, "HEAD", "ref: refs/heads/next"))
	w.push(alice, "next", c2)
	w.head(alice, "next")
}

func TestDamagedRepositoryStopsNoOther(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(stranger))
	w.check(os.WriteFile(filepath.Join(w.repoDir(stranger), "config"), []byte("[damaged"), 0o644))
	announcement, state := w.host(alice)
	w.serves(announcement, state)
}
