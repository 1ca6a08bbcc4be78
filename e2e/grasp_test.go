package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"packd/internal/nostr"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

func TestGraspWithNostrTools(t *testing.T) {
	t.Parallel()
	node := gittest.Need(t, "node")
	dir, err := filepath.Abs("testdata/nostr-tools")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(filepath.Join(dir, "node_modules/nostr-tools")); err != nil {
		gittest.Missing(t, "nostr-tools (npm install --no-package-lock, in "+dir+")")
	}
	s := newInstance(t)
	s.start("--grasp", "--url", s.URL+"/")
	work := gittest.Init(t)
	work.Commit("a", "1")
	work.Commit("a", "2")
	client := exec.CommandContext(t.Context(), node, filepath.Join(dir, "client.mjs"), s.URL)
	client.Dir, client.Env = work.Dir, work.Env
	if output, err := client.CombinedOutput(); err != nil || !strings.HasSuffix(string(output), "done\n") {
		t.Fatalf("%v\n%s", err, output)
	}
}

func TestGraspBesideOrdinaryRepositories(t *testing.T) {
	t.Parallel()
	s := newInstance(t)
	base := s.URL + "/git"
	s.start("--grasp", "--url", base)
	work, owner, now := gittest.Init(t), nostrtest.NewKey("owner"), nostr.Time(time.Now().Unix())
	tip, path := work.Commit("a", "1"), "/"+owner.Npub()+"/my%20app.git"
	admin := s.login("alice", "--admin") + "/git"
	refused := func(want string, args ...string) {
		t.Helper()
		if output, err := work.Try(args...); err == nil || !strings.Contains(output, want) {
			t.Fatalf("git %v: %v\n%s", args, err, output)
		}
	}

	work.Git("push", admin+"/alice/app.git", "main")
	refused("could not read Username", "ls-remote", base+"/alice/app.git")
	refused("not found", "push", admin+path, "main") // not even an admin's push makes one
	if output, err := s.command("repo", "create", owner.Npub()+"/app").CombinedOutput(); err == nil || !strings.Contains(string(output), "reserved") {
		t.Fatalf("repo create: %v\n%s", err, output)
	}

	relay, id := nostrtest.Dial(t, base), nostr.Tag{"d", "my app"}
	relay.Publish(owner.Sign(30617, now, "", id, nostr.Tag{"clone", base + path}, nostr.Tag{"relays", "ws://" + s.Addr + "/git"}))
	refused("no state event", "push", admin+path, "main")
	state := owner.Sign(30618, now, "", id, nostr.Tag{"refs/heads/main", tip})
	relay.Publish(state)

	s.crash() // an OK is as durable as a push
	s.configure("[grasp]\nenabled = true")
	s.start("--url", base)
	work.Git("push", base+path, "main")
	if !nostrtest.Dial(t, base+"/").Serves(state) {
		t.Error("the state is not served after its push")
	}

	s.crash()
	s.configure("")
	s.start("--url", base)
	refused("not found", "ls-remote", base+path)
}

func TestGraspStopsWithSubscribersConnected(t *testing.T) {
	t.Parallel()
	s := newInstance(t)
	s.start("--grasp")
	relay := nostrtest.Dial(t, s.URL)
	relay.Subscribe("all", `{}`)
	err := s.stop()
	log := s.log()
	s.process = nil
	if err != nil || strings.Contains(log, "cutting off") || strings.Contains(log, "did not stop") {
		t.Fatalf("%v\n%s", err, log)
	}
}
