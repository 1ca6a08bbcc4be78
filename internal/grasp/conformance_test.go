package grasp_test

// These are the checks that a GRASP-01 server is expected to pass, one to a step.

import (
	"encoding/json"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/nostr"
	"packd/internal/testkit/gittest"
)

func TestConformanceRelay(t *testing.T) {
	w := newWorld(t)
	w.step("a WebSocket opens, and a published event can be read back")
	list := w.accept(w.sign(alice, 10317, tag{"g", w.relayURL()}))
	if got := w.relay.Query(`{"kinds":[10317]}`); len(got) != 1 || got[0].Verify() != nil || got[0].ID != list.ID {
		t.Fatalf("read back %v", got)
	}

	w.step("a subscription opens")
	w.relay.Subscribe("first", `{"kinds":[10317]}`)
	if e := w.accept(w.sign(bob, 10317)); w.relay.Next().Event.ID != e.ID {
		t.Fatal("the live event is another")
	}

	w.step("a subscription closes")
	w.relay.Send(`["CLOSE","first"]`)
	w.answer(w.sign(bob, 10317), true, "")
	w.relay.Subscribe("second", `{"kinds":[10317]}`)
	w.answer(w.sign(bob, 10317), true, "")
	if reply := w.relay.Next(); reply.Subject != "second" {
		t.Fatalf("got %+v", reply)
	}

	w.step("a bad signature is refused")
	forged := w.sign(carol, 10317)
	forged.Sig = bob.SignID(forged.ID)
	w.refuse(forged, "invalid:", "signature")

	w.step("a bad id is refused")
	forged.ID[0]++
	forged.Sig = carol.SignID(forged.ID)
	w.refuse(forged, "invalid:", "the id")
}

type information struct {
	Name, Description, Software, Version string
	PubKey, Curation                     *string
	GRASPs                               []string `json:"supported_grasps"`
	NIPs                                 []int    `json:"supported_nips"`
	Criteria                             string   `json:"repo_acceptance_criteria"`
	Limitation                           map[string]any
}

func (w *world) information() (info information) {
	status, header, text := w.request("GET", w.url, nil, "Accept", "application/nostr+json")
	if status != http.StatusOK || header.Get("Content-Type") != "application/nostr+json" {
		w.t.Fatalf("%d %v", status, header)
	}
	w.check(json.Unmarshal([]byte(text), &info))
	return info
}

func TestConformanceInformation(t *testing.T) {
	w := newWorld(t)
	info := w.information()
	if !slices.Equal(info.GRASPs, []string{"GRASP-01"}) || !slices.Equal(info.NIPs, []int{1, 9, 11, 34, 62}) ||
		info.Criteria == "" || info.Curation != nil || info.PubKey != nil ||
		info.Name == "" || info.Description == "" || info.Software == "" || info.Version == "" {
		t.Errorf("got %+v", info)
	}
	for _, name := range []string{"max_subscriptions", "max_limit", "default_limit", "max_message_length", "max_subid_length"} {
		if limit, _ := info.Limitation[name].(float64); limit <= 0 {
			t.Errorf("%s is %v", name, info.Limitation[name])
		}
	}
	w.restart("[grasp]", `allow = ["`+alice.Npub()+`"]`, `operator = "`+bob.Npub()+`"`)
	if info = w.information(); *info.Curation == "" || *info.PubKey != bob.String() {
		t.Errorf("with an allow list, got %+v", info)
	}
}

func TestConformanceAdmission(t *testing.T) {
	w := newWorld(t)
	w.step("a valid announcement is accepted")
	w.host(alice, bob)

	w.step("one without us in clone is refused; likewise in relays")
	w.refuse(w.sign(carol, 30617, tag{"d", "x"}, tag{"clone", "https://other.example/x.git"}, tag{"relays", w.relayURL()}), "invalid:")
	w.refuse(w.sign(carol, 30617, tag{"d", "x"}, tag{"clone", w.repoURL(carol, "x")}, tag{"relays", "wss://other.example"}), "invalid:")

	w.step("a maintainer's announcement naming only other hosts is accepted")
	w.accept(w.elsewhere(bob))
	w.offline(bob)

	w.step("pointing at a repository: issue by a, comment by A, note by q")
	issue := w.accept(w.sign(stranger, 1621, tag{"a", coordinate(alice)}))
	comment := w.accept(w.sign(stranger, 1111, tag{"A", coordinate(alice)}))
	note := w.accept(w.sign(stranger, 1, tag{"q", coordinate(alice)}))

	w.step("pointing at an accepted event: issue by q, comment by E, note by e")
	w.accept(w.sign(stranger, 1621, tag{"q", issue.ID.String()}))
	w.accept(w.sign(stranger, 1111, tag{"E", issue.ID.String()}))
	w.accept(w.sign(stranger, 1, tag{"e", note.ID.String()}))

	w.step("pointed at by an accepted event: note from an issue, comment from a comment, note from a note")
	for _, c := range []struct {
		target, source nostr.Kind
		letter         string
	}{{1, 1621, "q"}, {1111, 1111, "E"}, {1, 1, "e"}} {
		target := w.sign(carol, c.target)
		w.refuse(target, "restricted:")
		w.accept(w.sign(stranger, c.source, tag{"e", comment.ID.String()}, tag{c.letter, target.ID.String()}))
		w.accept(target)
	}

	w.step("refused and not stored: a stray issue, a stray note, a comment about an unhosted repository")
	w.refuse(w.sign(stranger, 1621, tag{"subject", "stray"}), "restricted:")
	w.refuse(w.sign(stranger, 1, tag{"p", alice.String()}), "restricted:")
	w.refuse(w.sign(stranger, 1111, tag{"A", coordinate(carol)}), "restricted:")
}

func TestConformanceHTTP(t *testing.T) {
	w := newWorld(t)
	address := w.repoURL(alice, "app")
	w.step("an announcement makes info/refs answer with the advertisement content type")
	w.hold(w.announcement(alice))
	for _, method := range []string{"GET", "HEAD"} {
		status, header, _ := w.request(method, address+advertisement, nil)
		if status != http.StatusOK || header.Get("Content-Type") != "application/x-git-upload-pack-advertisement" {
			t.Fatalf("%s: %d %v", method, status, header)
		}
	}
	w.hold(w.state(alice, "main", c2, "refs/tags/v1", annotated))
	w.push(alice, "main", c2, "refs/tags/v1", annotated)

	w.step("the repository page gives 2xx; an unknown repository gives 404")
	w.status(address, http.StatusOK)
	w.status(w.repoURL(alice, "unknown"), http.StatusNotFound)
	w.status(w.repoURL(bob, "app"), http.StatusNotFound)

	w.step("a clone works; a clone of a malformed path fails")
	client := gittest.At(t, t.TempDir())
	client.Git("clone", "--quiet", address, "whole")
	w.contains(client.Git("-C", "whole", "rev-parse", "HEAD"), c2)
	if _, err := client.Try("clone", w.url+"/npub1malformed/app.git"); err == nil {
		t.Fatal("a malformed path was cloned")
	}

	w.step("both sha1-in-want capabilities and filter are advertised")
	w.contains(w.online(alice), " allow-tip-sha1-in-want", " allow-reachable-sha1-in-want", " filter", "symref=HEAD:", c1+" refs/tags/v1^{}")
	w.contains(w.status(address+"/info/refs?service=git-receive-pack", http.StatusOK),
		"report-status", "side-band-64k", "delete-refs", "ofs-delta", "atomic", "push-options")

	w.step("a blob:none clone and a tree:0 fetch, by id and in version 0, work")
	client.Git("clone", "--quiet", "--bare", "--filter=blob:none", address, "blobless")
	client.Git("init", "--quiet", "treeless")
	client.Git("-C", "treeless", "-c", "protocol.version=0", "fetch", "--quiet", "--filter=tree:0", address, c1)
	for dir, absent := range map[string]string{"blobless": "blob", "treeless": "tree"} {
		types := gittest.At(t, filepath.Join(client.Dir, dir)).Git("cat-file", "--batch-all-objects", "--batch-check=%(objecttype)")
		if !strings.Contains(types, "commit") || strings.Contains(types, absent) {
			t.Errorf("%s has %q", dir, types)
		}
	}

	w.step("the three CORS headers are set everywhere; OPTIONS gives 204")
	for _, path := range []string{w.url, w.url + "/no/such", address, address + advertisement, w.repoURL(bob, "app"), address + "/git-upload-pack"} {
		for _, method := range []string{"GET", "OPTIONS"} {
			status, header, _ := w.request(method, path, nil)
			if (status == http.StatusNoContent) != (method == "OPTIONS") || header.Get("Access-Control-Allow-Origin") != "*" {
				t.Errorf("%s %s: %d %v", method, path, status, header)
			}
			w.contains(header.Get("Access-Control-Allow-Methods"), "GET", "POST")
			w.contains(header.Get("Access-Control-Allow-Headers"), "Content-Type", "Git-Protocol", "Authorization", "Content-Encoding")
		}
	}
}

func TestConformancePush(t *testing.T) {
	w := newWorld(t)
	w.hold(w.announcement(alice, bob))
	w.step("refused with no state")
	w.reject(alice, "main", c1, "no state event", "hint: ")

	w.step("accepted with the owner's state")
	w.hold(w.state(alice, "main", c1))
	w.push(alice, "main", c1)

	w.step("refused for a commit that the state does not name")
	w.reject(alice, "main", c2, "pushed "+c2+", but the state has refs/heads/main at "+c1)
	w.reject(alice, "topic", c1, "refs/heads/topic is not in the state")
	w.reject(alice, "main", "", "cannot delete refs/heads/main: the state has it at "+c1)

	w.step("a forced, unrelated history is accepted with a maintainer's state")
	w.accept(w.elsewhere(bob, alice, carol))
	w.hold(w.state(bob, "main", unrelated))
	w.push(alice, "main", unrelated)

	w.step("accepted with the state of a maintainer's maintainer")
	w.accept(w.elsewhere(carol, bob))
	w.hold(w.state(carol, "main", c2, "next", c2))
	w.push(alice, "main", c2, "next", c2)

	w.step("a stranger's state authorises nothing")
	w.refuse(w.state(stranger, "main", c3), "invalid:")
	w.hold(w.announcement(stranger, alice))
	w.hold(w.state(stranger, "main", c3))
	w.reject(alice, "main", c3, "but the state has")

	w.step("HEAD moves on a state whose objects are present")
	w.accept(w.state(alice, "main", c2, "next", c2, "HEAD", "ref: refs/heads/next"))
	w.head(alice, "next")

	w.step("HEAD moves after a push brings them")
	w.hold(w.state(alice, "main", c2, "next", c2, "develop", c3, "HEAD", "ref: refs/heads/develop"))
	w.head(alice, "next")
	w.push(alice, "develop", c3)
	w.head(alice, "develop")
	w.fsck(alice)
}

func TestConformancePullRefs(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	pull := w.pull(c2, alice)
	w.step("a malformed id is refused")
	for _, id := range []string{"abc", strings.ToUpper(pull.ID.String()), pull.ID.String() + "/x"} {
		w.reject(alice, "refs/nostr/"+id, c2, "not an event id")
	}

	w.step("any commit is accepted before the event is known")
	w.push(alice, pullRef(pull), large)
	w.push(alice, pullRef(pull), unrelated)

	w.step("the event's arrival removes a mismatched ref")
	w.hold(pull)
	w.refs(alice, "main", c1)

	w.step("after the event, a wrong commit is refused; the right one is accepted and the event served")
	w.reject(alice, pullRef(pull), c3, "pushed "+c3+", but the pull request's tip is "+c2)
	w.push(alice, pullRef(pull), c2)
	w.serves(pull)
	w.refs(alice, "main", c1, pullRef(pull), c2)
}

func TestConformancePurgatory(t *testing.T) {
	w := newWorld(t)
	w.step("a held announcement's repository answers, and its state is accepted")
	announcement := w.hold(w.announcement(alice))
	w.refs(alice)
	state := w.hold(w.state(alice, "main", c1))

	w.step("an announcement and a state are hidden before the push and served after it")
	w.hides(announcement, state)
	w.push(alice, "main", c1)
	w.serves(announcement, state)

	w.step("a pull request is accepted and hidden; its push is accepted; it is then served")
	pull := w.hold(w.pull(c2, alice))
	w.push(alice, pullRef(pull), c2)
	w.serves(pull)

	w.step("kind 5 removes a held state by id")
	w.accept(w.sign(alice, 5, tag{"e", w.hold(w.state(alice, "main", c3)).ID.String()}))
	w.reject(alice, "main", c3, "but the state has")

	w.step("kind 5 removes a held state by coordinate")
	w.hold(w.state(alice, "main", c3))
	w.accept(w.sign(alice, 5, tag{"a", "30618:" + alice.String() + ":app"}))
	w.reject(alice, "main", c3, "no state event")
}
