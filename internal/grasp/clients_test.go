package grasp_test

// These tests send what ngit and nak send, in their order. The real ngit is in e2e.

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

func TestSameSecondStatesAreOrderedByID(t *testing.T) {
	w := newWorld(t)
	_, first := w.host(alice)
	grind := func(tip string, wins bool) event {
		for nonce := 0; ; nonce++ {
			e := alice.Sign(30618, first.CreatedAt, "", tag{"d", "app"}, tag{"refs/heads/main", tip}, tag{"nonce", fmt.Sprint(nonce)})
			if (e.ID.String() < first.ID.String()) == wins {
				return e
			}
		}
	}
	w.answer(grind(c3, false), true, "duplicate:")
	w.reject(alice, "main", c3, "but the state has")
	winner := w.hold(grind(c2, true))
	w.push(alice, "main", c2)
	w.serves(winner)
	w.hides(first)
}

func TestCloneAsksManyQuestionsAtOnceAndFetchesByID(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	pull := w.pull(c2, alice)
	w.push(alice, pullRef(pull), c2)
	w.accept(pull)
	w.accept(w.sign(bob, 1111, tag{"E", pull.ID.String()}))
	want := map[string]int{
		`{"kinds":[30617,30618],"#d":["app"]}`:                                                 2,
		`{"kinds":[30617],"authors":["` + alice.String() + `"],"#d":["app"],"limit":2}`:        1,
		`{"kinds":[1617,1618,1621,5],"#a":["` + coordinate(alice) + `"]}`:                      1,
		`{"#E":["` + pull.ID.String() + `"]}`:                                                  1,
		`{"#e":["` + pull.ID.String() + `"]}`:                                                  0,
		`{"kinds":[0,10002],"authors":["` + alice.String() + `","` + stranger.String() + `"]}`: 0,
	}
	var filters []string
	for filter := range want {
		w.relay.Send(fmt.Sprintf(`["REQ","%d",%s]`, len(filters), filter))
		filters = append(filters, filter)
	}
	got := map[string]int{}
	for ended := 0; ended < len(filters); {
		if reply := w.relay.Next(); reply.Verb == "EOSE" {
			ended++
		} else {
			got[reply.Subject]++
		}
	}
	for i, filter := range filters {
		if n := got[fmt.Sprint(i)]; n != want[filter] {
			t.Errorf("%s gave %d events", filter, n)
		}
	}
	for _, version := range []string{"0", "2"} {
		gittest.Init(t).Git("-c", "protocol.version="+version, "fetch", "--quiet", w.repoURL(alice, "app"), c1, c2, pullRef(pull))
	}
}

func TestCloneTagNeedNotEncodeTheIdentifier(t *testing.T) {
	w := newWorld(t)
	const id = "100% mine"
	w.hold(w.sign(alice, 30617, tag{"d", id}, tag{"clone", w.url + "/" + alice.Npub() + "/" + id + ".git"}, tag{"relays", w.relayURL() + "/"}))
	w.status(w.repoURL(alice, id)+advertisement, http.StatusOK)
}

func TestCompressedRequest(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	var body bytes.Buffer
	compressor := gzip.NewWriter(&body)
	_, err := compressor.Write([]byte("0014command=ls-refs\n0000"))
	w.check(err)
	w.check(compressor.Close())
	_, _, text := w.request("POST", w.repoURL(alice, "app")+"/git-upload-pack", &body,
		"Content-Type", "application/x-git-upload-pack-request", "Content-Encoding", "gzip", "Git-Protocol", "version=2")
	if !strings.Contains(text, c1+" refs/heads/main") {
		t.Errorf("got %q", text)
	}
}
