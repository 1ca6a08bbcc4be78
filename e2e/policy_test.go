package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

const signingSecret = "whsec_c2VjcmV0IG9mIHRoZSB0ZXN0cw=="

type policyQuestion struct {
	ID, Repo, User, Protocol string
	Options                  []string
	Updates                  []struct {
		Ref, Old, New string
		Forced        bool
	}
	Quarantine struct {
		Dir        string   `json:"object_dir"`
		Alternates []string `json:"alternate_object_dirs"`
	}
	Inspect struct{ URL, Token string }
}

// asked is a question that waits for the test to answer it.
type asked struct {
	policyQuestion
	t       *testing.T
	body    []byte
	request *http.Request
	w       http.ResponseWriter
}

// governed is a server whose policy service is the test itself, and a clone of its repository team/app.
type governed struct {
	*instance
	git       *gittest.Repo
	remote    string
	service   *httptest.Server
	questions chan *asked
	answered  chan struct{}
}

func newGoverned(t *testing.T, settings string) *governed {
	g := &governed{instance: newInstance(t), git: gittest.Init(t), questions: make(chan *asked), answered: make(chan struct{})}
	g.service = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		q := &asked{t: t, request: r, w: w}
		q.body, _ = io.ReadAll(r.Body)
		if err := json.Unmarshal(q.body, &q.policyQuestion); err != nil {
			t.Error(err)
		}
		select {
		case g.questions <- q:
			select {
			case <-g.answered:
			case <-t.Context().Done():
			}
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(g.service.Close)
	g.configure(fmt.Sprintf("[policy]\nurl = '%s/hush'\nsecret = '%s'\n%s", g.service.URL, signingSecret, settings))
	g.remote = g.login("alice", "--admin") + "/team/app.git"
	g.start()
	return g
}

// push has the service answered by answer, and returns Git's output and how often the service was asked.
func (g *governed) push(answer func(*asked), args ...string) (output string, times int, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		output, err = g.git.Try(append([]string{"push", g.remote}, args...)...)
	}()
	for {
		select {
		case q := <-g.questions:
			times++
			answer(q)
			g.answered <- struct{}{}
		case <-done:
			return output, times, err
		}
	}
}

func says(text string) func(*asked) { return func(q *asked) { _, _ = io.WriteString(q.w, text) } }

var allow = says(`{"allow": true}`)

func (q *asked) call(method, path string) (int, []byte) {
	q.t.Helper()
	request, _ := http.NewRequest(method, q.Inspect.URL+path, nil)
	request.Header.Set("Authorization", "Bearer "+q.Inspect.Token)
	response, err := plainClient.Do(request)
	if err != nil {
		q.t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, body
}

// list reads a list two items at a time, and returns some fields of each.
func (q *asked) list(path, name string, fields ...string) (lines []string) {
	q.t.Helper()
	for cursor := any(""); cursor != nil; {
		var page map[string]any
		if status, body := q.call("GET", fmt.Sprint(path, "limit=2&cursor=", cursor)); status != 200 || json.Unmarshal(body, &page) != nil {
			q.t.Fatalf("%s: %d %s", path, status, body)
		}
		for _, item := range page[name].([]any) {
			var values []string
			for _, field := range fields {
				values = append(values, fmt.Sprint(item.(map[string]any)[field]))
			}
			lines = append(lines, strings.Join(values, " "))
		}
		cursor = page["next"]
	}
	return lines
}

func mustContain(t *testing.T, output string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(output, want) {
			t.Errorf("no %q in:\n%s", want, output)
		}
	}
}

func TestExamplePolicyService(t *testing.T) {
	t.Parallel()
	g, addr, program := newGoverned(t, "timeout = '2m'"), gittest.FreeAddr(t), filepath.Join(t.TempDir(), "policy")
	if output, err := exec.Command("go", "build", "-o", program, "../examples/policy").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	cmd := exec.Command(program, "-listen", addr)
	cmd.Env = []string{"POLICY_SECRET=" + signingSecret}
	example, err := launch(cmd, addr, program+".log")
	if err != nil {
		t.Fatal(err)
	}
	defer example.kill()
	forward := func(q *asked) {
		request, _ := http.NewRequest("POST", "http://"+addr, bytes.NewReader(q.body))
		request.Header = q.request.Header
		response, err := plainClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		q.w.WriteHeader(response.StatusCode)
		_, _ = io.Copy(q.w, response.Body)
	}
	g.git.Commit("a", "1")
	landed := g.git.Commit("a", "2")
	if output, _, err := g.push(forward, "main"); err != nil {
		t.Fatal(output)
	}

	g.git.Git("reset", "--hard", "HEAD~")
	forced, other := g.git.Commit("a", "3"), gittest.Init(t)
	output, _, _ := g.push(func(q *asked) {
		for _, version := range []string{"0", "2"} {
			if _, err := other.Try("-c", "protocol.version="+version, "fetch", g.remote, forced); err == nil {
				t.Errorf("v%s fetched the quarantined commit", version)
			}
		}
		other.Git("fetch", g.remote, landed)
		forward(q)
	}, "--force", "main")
	mustContain(t, output, "main -> main (refused by policy: main only moves forward")

	g.git.Git("update-index", "--chmod=+x", "a")
	g.git.Git("commit", "-m", "Run")
	output, _, _ = g.push(forward, "HEAD:refs/heads/run", "HEAD~:refs/heads/topic")
	mustContain(t, output, "a is executable in", "[new branch]      HEAD~ -> topic")

	output, _, _ = g.push(func(q *asked) { q.body = append(q.body, ' '); forward(q) }, ":topic")
	mustContain(t, output, "the policy service is unavailable") // the signature no longer fits
	gittest.At(t, g.repoDir("team/app")).Fsck()
}

func TestInspection(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '2m'\n[limits]\nexpensive_requests = 1")
	base := g.git.Commit("gone", "old")
	parked := g.git.Commit("parked", "p")
	if output, _, err := g.push(allow, base+":refs/heads/main", parked+":refs/heads/wip"); err != nil {
		t.Fatal(output)
	}
	large := make([]byte, 2<<20) // so that the push takes the only turn at expensive work
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	g.git.Commit("dir/large", string(large))
	g.git.Git("rm", "gone")
	g.git.Commit("b", "b")
	tip := g.git.Commit("c", "b")
	id := func(name string) string { return g.git.Git("rev-parse", name) }
	var first *asked
	output, times, err := g.push(func(q *asked) {
		first = q
		zero := strings.Repeat("0", 40)
		if got, want := fmt.Sprint(q.Repo, q.User, q.Protocol, q.Options, q.Updates),
			fmt.Sprintf("team/appalicehttp[ci.skip] [{refs/heads/main %s %s false}]", base, tip); got != want {
			t.Errorf("asked %s, want %s", got, want)
		}
		for query, want := range map[string][]string{
			"/commits? commits id":                     strings.Fields(g.git.Git("rev-list", parked+"..")),
			"/commits?ref=refs/heads/main& commits id": strings.Fields(g.git.Git("rev-list", base+"..")),
			"/changed-paths? paths status path":        {"added c", "added b", "deleted gone", "added dir/large"},
			"/blobs? blobs id path":                    {id("@:c") + " c", id("@:dir/large") + " dir/large"},
		} {
			parts := strings.Fields(query)
			if got := q.list(parts[0], parts[1], parts[2:]...); !slices.Equal(got, want) {
				t.Errorf("%s: got %q, want %q", query, got, want)
			}
		}
		for call, want := range map[string]string{
			"GET /is-ancestor?ancestor=" + base + "&descendant=" + tip: `200 {"is_ancestor":true}`,
			"GET /is-ancestor?ancestor=" + tip + "&descendant=" + base: `200 {"is_ancestor":false}`,
			"GET /is-ancestor?ancestor=" + zero + "&descendant=" + tip: `200 {"is_ancestor":false}`,
			"GET /is-ancestor?ancestor=main&descendant=" + tip:         "400",
			"GET /objects/" + id("@:dir/large"):                        "200 " + string(large),
			"GET /objects/" + id(base+":gone"):                         "200 old",
			"HEAD /objects/" + tip:                                     "200",
			"HEAD /objects/" + strings.Repeat("1", 40):                 "404",
			"GET /blobs?limit=1":                                       `"size":1,`,
			"GET /commits?cursor=-1":                                   "400",
			"GET /commits?ref=refs/heads/wip":                          "400",
			"GET /size":                                                `"objects":9,`,
			"GET x/size":                                               "401",
		} {
			method, path, _ := strings.Cut(call, " ")
			status, body := q.call(method, path)
			if got := fmt.Sprintf("%d %s", status, body); !strings.HasPrefix(got, want) && (want[0] != '"' || !strings.Contains(got, want)) {
				t.Errorf("%s: got %.200q, want %.80q", call, got, want)
			}
		}
		mounted := gittest.At(t, g.repoDir("team/app"))
		mounted.Env = append(mounted.Env, "GIT_DIR=.", "GIT_OBJECT_DIRECTORY="+q.Quarantine.Dir,
			"GIT_ALTERNATE_OBJECT_DIRECTORIES="+strings.Join(q.Quarantine.Alternates, ":"))
		if got := mounted.Git("rev-list", "--count", tip); got != "5" {
			t.Errorf("git sees %s commits in the quarantine", got)
		}
		says(`{"allow": true, "message": "Thanks\u001b[2J"}`)(q)
	}, "-o", "ci.skip", "main")
	if err != nil || times != 1 {
		t.Fatalf("asked %d times:\n%s", times, output)
	}
	mustContain(t, output, `remote: Thanks\x1b[2J`)

	output, _, _ = g.push(func(q *asked) {
		mixed := *q
		mixed.Inspect.Token = first.Inspect.Token
		for _, dead := range []*asked{first, &mixed} {
			if status, _ := dead.call("GET", "/size"); status != 401 {
				t.Errorf("an earlier push's token gives %d", status)
			}
		}
		mustContain(t, string(q.body), `"options":[]`, `"certificate":null`, `"new":"`+strings.Repeat("0", 40))
		allow(q)
	}, ":wip")
	mustContain(t, output, "[deleted]")
	if log := g.log(); strings.Contains(log, first.Inspect.Token) || strings.Contains(log, "hush") {
		t.Errorf("a secret is in the log:\n%s", log)
	}
}

func TestInspectionOfANewRef(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '2m'")
	base, parked, tip := g.git.Commit("a", "1"), g.git.Commit("a", "2"), g.git.Commit("a", "3")
	lists := func(wants map[string][]string) func(*asked) {
		return func(q *asked) {
			for query, want := range wants {
				if got := q.list("/commits?"+query+"&", "commits", "id"); !slices.Equal(got, want) {
					t.Errorf("%s: got %q, want %q", query, got, want)
				}
			}
			for bad, want := range map[string]int{"main": 400, "": 400, strings.Repeat("1", 40): 404} {
				if status, body := q.call("GET", "/commits?not="+bad); status != want {
					t.Errorf("not=%s: %d %s", bad, status, body)
				}
			}
			allow(q)
		}
	}
	output, times, err := g.push(lists(map[string][]string{"ref=refs/heads/wip": {parked, base}}), base+":refs/heads/main", parked+":refs/heads/wip")
	if err != nil || times != 1 {
		t.Fatal(output)
	}
	output, times, err = g.push(lists(map[string][]string{
		"":                       {tip},
		"ref=refs/heads/release": {tip, parked},
		"ref=refs/heads/release&not=refs/heads/wip":     {tip},
		"ref=refs/heads/release&not=refs/heads/release": {tip, parked, base},
		"ref=refs/heads/release&not=HEAD&not=" + parked: {tip},
		"not=" + base: {tip, parked},
	}), "main", "main:release")
	if err != nil || times != 1 {
		t.Fatal(output)
	}
}

func TestAStalledInspectorHoldsNoPushUp(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '2m'")
	g.git.Commit("zeros", string(make([]byte, 32<<20)))
	output, _, err := g.push(func(q *asked) {
		conn, err := net.Dial("tcp", g.Addr)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		fmt.Fprintf(conn, "GET %s/objects/%s HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\n\r\n",
			strings.TrimPrefix(q.Inspect.URL, g.URL), g.git.Git("rev-parse", "@:zeros"), q.Inspect.Token)
		status := make([]byte, len("HTTP/1.1 200"))
		if _, err := io.ReadFull(conn, status); err != nil || string(status) != "HTTP/1.1 200" {
			t.Errorf("%s: %v", status, err)
		}
		allow(q)
	}, "main")
	if err != nil {
		t.Fatal(output)
	}
}

func TestPolicyAnswers(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '2m'")
	g.packd("repo", "create", "team/app")
	tip, bare := g.git.Commit("a", "1"), gittest.At(t, g.repoDir("team/app"))
	faults := map[string]func(*asked){
		"status 500": func(q *asked) { q.w.WriteHeader(500); allow(q) },
		"status 201": func(q *asked) { q.w.WriteHeader(201); allow(q) },
		"redirect":   func(q *asked) { http.Redirect(q.w, q.request, "/other", http.StatusTemporaryRedirect) },
		"cut short":  func(q *asked) { q.w.Header().Set("Content-Length", "99"); allow(q) },
	}
	for _, text := range []string{"", "<html>", "null", "{}", `{"allow": "true"}`, `{"allow": true} x`, `{"allow": true, "refs": {"refs/heads/main": {}}}`,
		`{"allow": true, "refs": {"main": {"allow": false}}}`, `{"allow": true, "refs": {"refs/heads/*": {"allow": false}}}`} {
		faults[text] = says(text)
	}
	for _, name := range slices.Sorted(maps.Keys(faults)) {
		if output, times, _ := g.push(faults[name], "main"); times != 1 || !strings.Contains(output, "(the policy service is unavailable)") {
			t.Errorf("%q: asked %d times:\n%s", name, times, output)
		}
	}
	if _, err := bare.Try("cat-file", "-e", tip); err == nil {
		t.Error("the commit landed")
	}

	output, _, _ := g.push(says(`{"allow": false, "message": "Frozen\nuntil Monday", "refs": {"refs/heads/main": {"allow": true, "message": "Welcome"}}}`),
		"main", "main:topic")
	mustContain(t, output, "[new branch]      main -> main", "remote: Welcome", "topic (refused by policy: Frozen)", "hint: until Monday")
	output, _, _ = g.push(func(q *asked) {
		says(fmt.Sprintf(`{"allow": true, "refs": {"%s": {"allow": false}}}`, q.Updates[0].Ref))(q)
	}, "main:refs/heads/not-utf8-\xff\xfe")
	mustContain(t, output, "(refused by policy)")
	bare.Fsck()
}

func TestSlowAndDeadPolicyServices(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '100ms'")
	g.git.Commit("a", "1")
	output, _ := g.git.Try("push", g.remote, "main") // nobody answers
	mustContain(t, output, "(the policy service is unavailable)", "did not answer within 100ms")
	g.service.Close()
	output, _ = g.git.Try("push", g.remote, "main")
	mustContain(t, output, "(the policy service is unavailable)")
	if repos := g.packd("repo", "list"); strings.Contains(repos, "team/app") || strings.Contains(output+g.log(), "hush") {
		t.Errorf("%s\n%s", repos, g.log())
	}
}

func TestKeepalivesWhileThePolicyServiceThinks(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '2m'")
	g.packd("repo", "create", "team/app")
	gittest.At(t, g.repoDir("team/app")).Git("config", "receive.keepAlive", "1")
	g.git.Commit("a", "1")
	trace := &process{logPath: filepath.Join(t.TempDir(), "trace")}
	g.git.Env = append(g.git.Env, "GIT_TRACE_PACKET="+trace.logPath)
	output, _, err := g.push(func(q *asked) {
		if !eventually(func() bool { return strings.Contains(trace.log(), "sideband< \\1\n") }) {
			t.Errorf("no keepalive in:\n%s", trace.log())
		}
		allow(q)
	}, "main")
	if err != nil {
		t.Fatal(output)
	}
}

func TestInspectionNeedsNoSlotAndReservesItsLists(t *testing.T) {
	t.Parallel()
	g := newGoverned(t, "timeout = '2m'\n[limits]\nexpensive_requests = 1\nmemory = '64 MiB'")
	g.git.Commit("large", noise(2<<20)) // so that the push takes the slot
	output, _, err := g.push(func(q *asked) {
		defer allow(q)
		if paths := q.list("/blobs?", "blobs", "path"); !slices.Equal(paths, []string{"large"}) {
			t.Errorf("the blobs are %q", paths)
		}
		status, body := http.StatusOK, []byte(nil)
		for i := 0; i < 1000 && status == http.StatusOK; i++ { // each is a list of its own
			status, body = q.call("GET", "/commits?"+strings.Repeat("not=HEAD&", i))
		}
		mustContain(t, string(body), "limits.memory")
	}, "main")
	if err != nil {
		t.Fatal(output)
	}
}
