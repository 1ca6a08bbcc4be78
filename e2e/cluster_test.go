package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/nostr"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// The scripts of a cluster have these commands too:
//
//	cluster [FILE]     make a cluster; write its table, and FILE, to the packd.toml of $PACKD_DATA and $DATA_B
//	node [FLAG...]     start a second node on $DATA_B, at $SPARE; `node -kill` kills it
//	cut ENGINE         cut postgres or s3 off, until `mend ENGINE`
//	healthy URL        wait until /healthz passes
//
// $BUCKET is where the gateway keeps the bucket's files.
func TestCluster(t *testing.T) {
	enginetest.New(t) // keeps the engines running from one script to the next
	runScripts(t, "cluster", commands{"cluster": cmdCluster, "node": cmdNode, "cut": cmdLink((*enginetest.Link).Cut),
		"mend": cmdLink((*enginetest.Link).Mend), "healthy": cmdHealthy})
}

type scriptCluster struct {
	links map[string]*enginetest.Link
	node  *process
}

type clusterKey struct{}

func clusterOf(ts *testscript.TestScript) *scriptCluster {
	c, ok := ts.Value(clusterKey{}).(*scriptCluster)
	usage(ts, ok, "cluster, first")
	return c
}

func cmdCluster(ts *testscript.TestScript, _ bool, args []string) {
	s := scriptOf(ts)
	space, postgres, s3 := enginetest.New(s.t).Linked(s.t)
	c := &scriptCluster{links: map[string]*enginetest.Link{"postgres": postgres, "s3": s3}}
	s.env.Values[clusterKey{}] = c
	ts.Defer(func() {
		if c.node != nil {
			if err := c.node.stop(); err != nil {
				s.t.Error(err)
			}
			s.t.Logf("node.log:\n%s", c.node.log())
		}
	})
	for _, setting := range append(enginetest.Env(), "BUCKET="+space.BucketDir, "DATA_B="+ts.MkAbs("data-b")) {
		name, value, _ := strings.Cut(setting, "=")
		ts.Setenv(name, value)
	}
	toml := space.TOML()
	for _, file := range args {
		toml += ts.ReadFile(file)
	}
	for _, dir := range []string{ts.Getenv("PACKD_DATA"), ts.Getenv("DATA_B")} {
		putFile(s.t, filepath.Join(dir, "packd.toml"), toml, 0o600)
	}
}

func cmdNode(ts *testscript.TestScript, _ bool, args []string) {
	c := clusterOf(ts)
	if len(args) == 1 && args[0] == "-kill" {
		c.node.kill()
		c.node = nil
		return
	}
	cmd := exec.Command(binary(scriptOf(ts).t), append([]string{"serve", "--http", ts.Getenv("SPARE"), "--data", ts.Getenv("DATA_B")}, args...)...)
	cmd.Env = environment(ts)
	var err error
	c.node, err = launch(cmd, ts.Getenv("SPARE"), ts.MkAbs("node.log"))
	ts.Check(err)
}

func cmdLink(change func(*enginetest.Link)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, _ bool, args []string) {
		usage(ts, len(args) == 1 && clusterOf(ts).links[args[0]] != nil, "cut|mend postgres|s3")
		change(clusterOf(ts).links[args[0]])
	}
}

func cmdHealthy(ts *testscript.TestScript, _ bool, args []string) {
	t := scriptOf(ts).t
	awaitTrue(t, args[0]+" is healthy", func() bool { return ask(t, "GET", args[0]+"/healthz", "").StatusCode == http.StatusOK })
}

// newNodes prepares so many nodes of one cluster.
func newNodes(t *testing.T, space enginetest.Space, count int, toml string) []*instance {
	nodes := make([]*instance, count)
	for i := range nodes {
		nodes[i] = newInstance(t)
		nodes[i].Env = enginetest.Env()
		nodes[i].configure(space.TOML() + toml)
	}
	return nodes
}

// wipe deletes all of a stopped node's disk but its configuration.
func (s *instance) wipe() {
	entries, err := os.ReadDir(s.Data)
	for _, entry := range entries {
		if err == nil && entry.Name() != "packd.toml" {
			err = os.RemoveAll(filepath.Join(s.Data, entry.Name()))
		}
	}
	if err != nil {
		s.t.Fatal(err)
	}
}

const clusterSecret = `secret = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="`

func TestClusterPolicyInspectsTheRightNode(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var push struct{ Inspect struct{ URL, Token string } }
		_ = json.NewDecoder(r.Body).Decode(&push)
		commits := ask(t, "GET", push.Inspect.URL+"/commits", "", "Authorization", "Bearer "+push.Inspect.Token)
		_ = json.NewEncoder(w).Encode(map[string]any{"allow": commits.StatusCode == http.StatusOK, "message": push.Inspect.URL + " " + commits.body})
	}))
	defer service.Close()
	policy := fmt.Sprintf("[policy]\nurl = %q\ntimeout = \"2m\"\n%s\n", service.URL, clusterSecret)
	nodes := newNodes(t, space, 2, policy)
	nodes[1].configure(space.TOML() + policy + fmt.Sprintf("[server]\nother_urls = [%q]\n", nodes[1].URL+"/inner"))
	alice, work := nodes[0].login("alice"), gittest.Init(t)
	const balancer = "http://127.0.0.1:1/git"
	for i, node := range nodes {
		prefix := []string{"/git/", "/inner/"}[i]
		node.start("--url", balancer)
		tip := work.Commit("a", node.Addr)
		output, err := work.Try("push", rebase(alice, node.URL)+prefix+"alice/app", "main")
		if err != nil || !strings.Contains(output, "remote: "+node.URL+prefix) || !strings.Contains(output, tip) {
			t.Fatalf("%v\n%s", err, output)
		}
	}
}

func TestClusterDeliversADeadNodesWebhook(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	var up atomic.Bool
	var refused, delivered atomic.Value
	endpoint := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if up.Load() {
			delivered.Store(string(body))
		} else {
			http.Error(w, "down", http.StatusServiceUnavailable)
			refused.Store(string(body))
		}
	}))
	defer endpoint.Close()
	nodes := newNodes(t, space, 2, fmt.Sprintf("[[webhook]]\nurl = %q\n%s\n", endpoint.URL, clusterSecret))
	alice, work := nodes[0].login("alice"), gittest.Init(t)
	nodes[0].start()
	tip := work.Commit("a", "1")
	work.Git("push", alice+"/alice/app", "main")
	awaitTrue(t, "the first attempt has failed", func() bool { return refused.Load() != nil && strings.Contains(nodes[0].log(), "webhook") })
	nodes[0].crash()
	up.Store(true)
	nodes[1].start()
	awaitTrue(t, "the other node delivers", func() bool { return delivered.Load() != nil })
	if got := delivered.Load().(string); got != refused.Load() || !strings.Contains(got, tip) {
		t.Errorf("delivered %s", got)
	}
}

func TestClusterGrasp(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	nodes := newNodes(t, space, 2, "")
	a, b := nodes[0], nodes[1]
	for _, node := range nodes {
		node.start("--grasp", "--url", a.URL)
	}
	work, owner, now := gittest.Init(t), nostrtest.NewKey("owner"), nostr.Time(time.Now().Unix())
	first, second := work.Commit("a", "1"), work.Commit("a", "2")
	path, id := "/"+owner.Npub()+"/app.git", nostr.Tag{"d", "app"}
	relayA, relayB, listener := nostrtest.Dial(t, a.URL), nostrtest.Dial(t, b.URL), nostrtest.Dial(t, a.URL)
	listener.Subscribe("states", `{"kinds":[30618,20001]}`)
	hear := func(want *nostr.Event) {
		t.Helper()
		if got := listener.Next().Event; got == nil || got.ID != want.ID {
			t.Fatalf("heard %+v, want %s", got, want.ID)
		}
	}

	// An event that one node holds authorises a push on the other, which releases it for both.
	relayA.Publish(owner.Sign(30617, now, "", id, nostr.Tag{"clone", a.URL + path}, nostr.Tag{"relays", "ws://" + a.Addr}))
	if output, err := work.Try("push", b.URL+path, "main"); err == nil || !strings.Contains(output, "no state event") {
		t.Fatalf("%v\n%s", err, output)
	}
	state := owner.Sign(30618, now, "", id, nostr.Tag{"refs/heads/main", second})
	relayA.Publish(state)
	work.Git("push", b.URL+path, "main")
	hear(state)

	// A state moves refs with no push.
	rewind := owner.Sign(30618, now+1, "", id, nostr.Tag{"refs/heads/main", first})
	relayB.Publish(rewind)
	if got := work.Git("ls-remote", a.URL+path, "main"); !strings.HasPrefix(got, first) || !relayA.Serves(rewind) {
		t.Errorf("after the second state: %s", got)
	}
	hear(rewind)

	// An event that is never stored is heard too, though it is longer than a notification can be.
	passing := owner.Sign(20001, now, strings.Repeat("é", 10_000), nostr.Tag{"a", "30617:" + state.PubKey.String() + ":app"})
	relayB.Publish(passing)
	hear(passing)
}
